"""LMDB stores and the Merkle structures that authenticate them. Internal."""
