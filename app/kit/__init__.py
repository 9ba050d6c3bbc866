"""The base class for applications, and what it gives their authors."""
