"""Compares the headers that a replay gives with those that the network has certified."""

from consensus.chain.archive import Archive
from consensus.chain.header import Header, divergence
from consensus.chain.store import Write
from ledger.errors import LedgerError


class OtherResultError(LedgerError):
    """The replay never gave the header that the operator chose to keep."""


class ResultCheck:
    """Refuses any result but the certified one, unless the operator has named a header to keep.

    That is for a chain that has split. The certificates of the other result are then dropped.
    """

    def __init__(self, archive: Archive, keep: str | None = None) -> None:
        self._archive = archive
        self._keep = keep
        self._is_found = False
        self._first_wrong: int | None = None

    def check(self, header: Header) -> None:
        if self._keep and not self._is_found:
            self._is_found = header.id == self._keep
        certified = self._archive.certified_header(header.height)
        if certified is None or certified.header == header or self._first_wrong is not None:
            return
        if not (self._keep and header.height):
            raise LedgerError(
                f"nothing was changed: {divergence(header, certified.header)}\n"
                f"This code gives header {header.id}; the certificate is for {certified.header.id}."
            )
        self._first_wrong = header.height

    def writes(self) -> list[Write]:
        """Return the changes to the chain store, once every block has been checked."""
        if self._keep is None:
            return []
        if not self._is_found:
            raise OtherResultError(
                f"this node's application does not give header {self._keep} for any block"
            )
        return self._archive.keep_own_results(self._first_wrong)
