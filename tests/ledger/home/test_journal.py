"""A validator's journal moves out of a chain store of version 1, and is never silently lost."""

import pytest

from consensus.chain.store import JOURNAL, TABLES
from ledger.errors import LedgerError
from ledger.home.chain_store import INCOMPLETE_LABEL, create_chain_store, open_chain_store
from ledger.home.journal import audit_journal, open_journal
from storage.database.tables import Tables
from storage.errors import DamagedStoreError, StoreVersionError

GENESIS = bytes(32)
ROWS = [(b"a", b"vote"), (b"b", b"confirm")]


@pytest.fixture
def store(tmp_path):
    create_chain_store(tmp_path / "chain", GENESIS)
    with open_chain_store(tmp_path / "chain", GENESIS) as store:
        store.write([(JOURNAL, key, value) for key, value in ROWS])
        yield store


def journal_rows(store, *, recover=False):
    with open_journal(store, recover=recover) as journal:
        return list(journal.scan(JOURNAL))


def test_what_was_signed_moves_to_the_log_and_version_0_1_can_no_longer_open_the_store(store):
    assert journal_rows(store) == journal_rows(store) == ROWS
    assert list(store.scan(JOURNAL)) == []
    store.close()
    with pytest.raises(StoreVersionError):
        Tables(store.path, kind="chain", version=1, tables=(*TABLES, JOURNAL))


def test_a_move_that_was_cut_short_is_made_again(store, monkeypatch):
    def die(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Tables, "upgrade", die)
        open_journal(store, recover=False)
    store.write([(JOURNAL, b"c", b"signed by version 0.1 meanwhile")])
    assert journal_rows(store) == [*ROWS, (b"c", b"signed by version 0.1 meanwhile")]


@pytest.mark.parametrize("harm", [lambda file: file.unlink(), lambda file: file.write_bytes(b"")])
def test_a_lost_journal_means_recovery(store, harm):
    journal_rows(store)
    harm(store.path / "journal.log")
    with pytest.raises(LedgerError, match=r"refuses to sign: .*journal\.log.*`--recover`"):
        journal_rows(store)
    assert store.label(INCOMPLETE_LABEL) is None
    assert journal_rows(store, recover=True) == []
    assert store.label(INCOMPLETE_LABEL) == b"its journal was lost"


def test_the_audit_reads_the_journal(store):
    journal_rows(store)
    audit_journal(store)
    file = store.path / "journal.log"
    file.write_bytes(file.read_bytes().replace(b"confirm", b"abandon"))
    with pytest.raises(DamagedStoreError):
        audit_journal(store)
