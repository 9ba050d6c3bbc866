"""The validator set, with its fault thresholds, signatures, quorums and common coin."""
