"""Keys, their encrypted files, and sending signed transactions exactly once."""
