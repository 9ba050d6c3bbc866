"""Listening on a port, and sharing it fairly."""
