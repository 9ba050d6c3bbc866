"""The chain's records (batches, manifests, decisions, headers, terms) and their storage."""
