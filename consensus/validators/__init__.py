"""The committee: its thresholds, signatures, quorums and coin."""
