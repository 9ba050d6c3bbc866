"""Opens the store of blocks and consensus state, and knows whose it is."""

from collections.abc import Iterable
from pathlib import Path

from consensus.chain.archive import Archive
from consensus.chain.lineage import Lineage
from consensus.chain.store import JOURNAL, MARKS, PROOF_MARK, TABLES, Write
from ledger.errors import LedgerError
from ledger.formats.epochs import decode_proof
from ledger.formats.genesis import Genesis
from storage.database.log import Log
from storage.database.logged import LoggedTables
from storage.errors import MissingStoreError

#: Version 1 holds the journal as a table, and later ones have it in a file beside the store.
#: Version 3 has the proof of an upgrade, which release 0.2 cannot read.
VERSION_WITH_TABLE, VERSION_WITH_LOG, VERSION_WITH_UPGRADE = 1, 2, 3

_GENESIS_LABEL = "genesis"

#: Set on a store that may lack some of what its validator signed. The value says why.
INCOMPLETE_LABEL = "incomplete"


class ChainStore(LoggedTables):
    """Its version rises only when it must, so a chain that stays as it is can go back a release."""

    @property
    def journal_path(self) -> Path:
        return self.path / "journal.log"

    def write(self, writes: Iterable[Write]) -> None:
        writes = list(writes)
        if self.version < VERSION_WITH_UPGRADE and any(map(_is_proof_of_upgrade, writes)):
            self.move_journal_out()
            self.upgrade(VERSION_WITH_UPGRADE, [])
        super().write(writes)

    def move_journal_out(self) -> None:
        if self.version < VERSION_WITH_LOG:
            rows = list(self.scan(JOURNAL))
            Log.create(self.journal_path, [(JOURNAL, key, value) for key, value in rows]).close()
            self.upgrade(VERSION_WITH_LOG, [(JOURNAL, key, None) for key, _ in rows])


def _is_proof_of_upgrade(write: Write) -> bool:
    table, key, value = write
    is_proof = table == MARKS and key.startswith(PROOF_MARK) and value is not None
    return is_proof and decode_proof(value).charter.terms.versions is not None


def create_chain_store(directory: Path, genesis_hash: bytes) -> None:
    """Make the store of this chain. One that already belongs to a chain is left as it is."""
    with _open(directory, create=True) as store:
        if store.label(_GENESIS_LABEL) is None:
            store.set_label(_GENESIS_LABEL, genesis_hash)


def open_chain_store(directory: Path, genesis_hash: bytes, *, readonly: bool = False) -> ChainStore:
    store = _open(directory, readonly=readonly)
    owner = store.label(_GENESIS_LABEL)
    if owner != genesis_hash:
        store.close()
        raise LedgerError(
            f"{directory} holds the chain of genesis {owner.hex() if owner else '(none)'}, but "
            f"this home's genesis is {genesis_hash.hex()}. Put the original genesis file back."
        )
    return store


def open_or_create_chain_store(directory: Path, genesis_hash: bytes) -> ChainStore:
    """A store made here, and not at founding, may stand in for a lost one. It is marked so."""
    with _open(directory, create=True) as store:
        if store.label(_GENESIS_LABEL) is None:
            store.set_label(INCOMPLETE_LABEL, b"its data was missing")
            store.set_label(_GENESIS_LABEL, genesis_hash)
    return open_chain_store(directory, genesis_hash)


def read_lineage(directory: Path, genesis: Genesis) -> Lineage:
    """Read the epochs that a node knows, whether or not it runs in another process."""
    try:
        with open_chain_store(directory, genesis.hash, readonly=True) as store:
            return Archive(genesis.committee(), store).lineage
    except MissingStoreError:
        return Lineage(genesis.committee())


def refusal_to_sign(doubt: str) -> LedgerError:
    return LedgerError(
        f"this validator refuses to sign: {doubt}, so it may have signed things that it does not "
        "remember. Make sure that no other copy of it runs, then start it once with `--recover`."
    )


def _open(directory: Path, *, create: bool = False, readonly: bool = False) -> ChainStore:
    return ChainStore(
        directory,
        logged_from_version=VERSION_WITH_LOG,
        kind="chain",
        version=VERSION_WITH_TABLE,
        latest_version=VERSION_WITH_UPGRADE,
        tables=(*TABLES, JOURNAL),
        create=create,
        readonly=readonly,
    )
