"""What only a client can find out. A node's own errors arrive as those of `ledger.errors`."""

from collections.abc import Sequence

from ledger.errors import LedgerError, RefusedError
from ledger.models import Receipt


class FailedError(RefusedError):
    """The transaction is in a block, where the application turned it down."""

    def __init__(self, receipt: Receipt) -> None:
        reason = receipt.log or "the application gave no reason"
        super().__init__(
            f"the transaction failed in block {receipt.height} with code {receipt.code}: {reason}",
            receipt.code,
        )
        self.receipt = receipt


class OutcomeUnknownError(LedgerError):
    """A node may have the transactions, so they may still commit. Look them up by `hashes`."""

    def __init__(self, hashes: Sequence[bytes], reason: str) -> None:
        super().__init__(f"the outcome is unknown: {reason}")
        self.hashes = tuple(hashes)
        self.reason = reason


class VerificationError(LedgerError):
    """An answer is not what the validators in the genesis certified."""


class TooOldError(VerificationError):
    """The chain has moved to a protocol that this release cannot check. No node is at fault."""
