"""Errors whose message is written for the person who has to act on it."""


class LedgerError(Exception):
    """Base of the errors that Ledger raises on purpose. The message names the cause."""


class HiddenPackageError(LedgerError, ImportError):
    """One of the user's modules has the name of one of ours, and comes first on the path."""
