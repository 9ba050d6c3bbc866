"""Authenticated, ordered links between validators."""
