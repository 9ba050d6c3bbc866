"""Saves the transactions that are not yet accepted when the node stops, and restores them."""

import logging
from collections.abc import Sequence
from pathlib import Path

from ledger.node.core.mempool import Mempool
from ledger.node.core.pending import Pending, TxStage, reached
from storage.database.tables import Tables
from storage.errors import MissingStoreError, StoreError

MEMPOOL_VERSION = 1

#: Each holds transactions in the order of their arrival.
_TABLES = _CHECKED, _UNCHECKED = ("checked", "unchecked")
_PATIENCE_S = 3600

log = logging.getLogger(__name__)


class SavedMempool:
    """Entering fills the mempool with what the last run saved. Leaving saves it again."""

    def __init__(self, directory: Path, mempool: Mempool) -> None:
        self._directory = directory
        self._mempool = mempool
        self._restored: list[Pending] = []

    def __enter__(self) -> "SavedMempool":
        try:
            store = self._open(create=False)
        except MissingStoreError:
            return self
        with store:
            for table in _TABLES:
                txs = (tx for _, tx in store.scan(table))
                self._restored += self._mempool.restore(txs, is_checked=table == _CHECKED)
        if self._restored:
            log.info("restored %d pending transactions from the last run", len(self._restored))
        else:
            self._save([])
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        entries = self._mempool.unaccepted()
        try:
            if entries or self._restored:
                self._save(entries)
        except StoreError:
            log.error("could not save %d pending transactions", len(entries))
            if failure is None:
                raise

    async def run(self) -> None:
        """Keep the saved copy for as long as a crash could lose one of its transactions."""
        if self._restored:
            while any(entry.stage < TxStage.ACCEPTED for entry in self._restored):
                await reached(self._restored, TxStage.ACCEPTED, _PATIENCE_S)
            self._save([])
            self._restored = []

    def _save(self, entries: Sequence[Pending]) -> None:
        with self._open(create=True) as store, store.writer() as writer:
            for table in _TABLES:
                txs = [e.tx for e in entries if (e.stage >= TxStage.CHECKED) == (table == _CHECKED)]
                writer.clear(table)
                writer.put(table, [at.to_bytes(8) for at in range(len(txs))], txs, append=True)

    def _open(self, *, create: bool) -> Tables:
        return Tables(
            self._directory, kind="mempool", version=MEMPOOL_VERSION, tables=_TABLES, create=create
        )
