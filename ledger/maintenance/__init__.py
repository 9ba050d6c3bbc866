"""What an operator does to a home: back it up, audit it, replay it, or join from a snapshot."""
