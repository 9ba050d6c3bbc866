"""An application's keys and values under a Merkle root."""
