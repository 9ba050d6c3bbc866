"""Opens a validator's journal, which lies beside its chain store.

A chain store of version 1 holds the journal as a table. It becomes version 2 when a validator moves
that into the log, so that no earlier Ledger can run on it and forget what was signed.
"""

from ledger.home.chain_store import INCOMPLETE_LABEL, VERSION_WITH_LOG, ChainStore, refusal_to_sign
from storage.database.log import Log, read_rows
from storage.errors import DamagedStoreError, MissingStoreError


def open_journal(store: ChainStore, *, recover: bool) -> Log:
    store.move_journal_out()
    try:
        return Log(store.journal_path)
    except (MissingStoreError, DamagedStoreError) as error:
        if not recover:
            raise refusal_to_sign(str(error)) from None
    store.set_label(INCOMPLETE_LABEL, b"its journal was lost")
    return Log.create(store.journal_path)


def audit_journal(store: ChainStore) -> None:
    """Check a stopped node's journal. A backup has none, since it must recover anyway."""
    if store.version >= VERSION_WITH_LOG and store.label(INCOMPLETE_LABEL) is None:
        read_rows(store.journal_path)
