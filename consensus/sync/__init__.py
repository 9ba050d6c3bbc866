"""Fetches and serves decisions, batches, headers and the proofs of epochs."""
