"""Checks that a run keeps the protocol's promises, and each step of their proof."""
