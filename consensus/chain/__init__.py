"""What is decided, and how it is stored."""
