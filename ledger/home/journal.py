"""Opens a validator's journal, which lies beside its chain store.

A chain store of version 1 holds the journal as a table. It becomes version 2 when a validator moves
that into the log, so that no earlier Ledger can run on it and forget what was signed.
"""

from pathlib import Path

from consensus.chain.store import JOURNAL
from ledger.home.chain_store import INCOMPLETE_LABEL, VERSION_WITH_LOG, refusal_to_sign
from storage.database.log import Log, read_rows
from storage.database.tables import Tables
from storage.errors import DamagedStoreError, MissingStoreError


def open_journal(store: Tables, *, recover: bool) -> Log:
    file = _file_of(store)
    if store.version < VERSION_WITH_LOG:
        rows = list(store.scan(JOURNAL))
        Log.create(file, [(JOURNAL, key, value) for key, value in rows]).close()
        store.upgrade(VERSION_WITH_LOG, [(JOURNAL, key, None) for key, _ in rows])
    try:
        return Log(file)
    except (MissingStoreError, DamagedStoreError) as error:
        if not recover:
            raise refusal_to_sign(str(error)) from None
    store.set_label(INCOMPLETE_LABEL, b"its journal was lost")
    return Log.create(file)


def audit_journal(store: Tables) -> None:
    """Of a stopped node. A backup has no journal, since it must recover anyway."""
    if store.version >= VERSION_WITH_LOG and store.label(INCOMPLETE_LABEL) is None:
        read_rows(_file_of(store))


def _file_of(store: Tables) -> Path:
    return store.path / "journal.log"
