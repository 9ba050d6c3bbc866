"""The validator's role: drives the consensus replica with a clock, a disk and links."""
