"""Bytes that other programs and other nodes read."""
