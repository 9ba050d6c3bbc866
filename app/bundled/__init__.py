"""The applications that come with Ledger."""
