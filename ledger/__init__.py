"""A replicated ledger with a pluggable application."""
