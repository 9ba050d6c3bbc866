"""The protocol, as deterministic state machines with no I/O. Internal."""
