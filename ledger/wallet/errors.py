"""What can go wrong with a wallet."""

from ledger.errors import LedgerError


class WalletError(LedgerError):
    """A wallet, phrase, passphrase or amount cannot be used. The message names the cause."""
