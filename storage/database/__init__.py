"""Checksummed tables in LMDB."""
