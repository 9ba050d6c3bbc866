"""Founding a network by exchanging files, with no dealer and no shared secret."""
