"""Opens the store of blocks and consensus state, and knows whose it is."""

from pathlib import Path

from consensus.chain.archive import Archive
from consensus.chain.lineage import Lineage
from consensus.chain.store import JOURNAL, TABLES
from ledger.errors import LedgerError
from ledger.formats.genesis import Genesis
from storage.database.logged import LoggedTables
from storage.database.tables import Tables
from storage.errors import MissingStoreError

VERSION_WITH_TABLE, VERSION_WITH_LOG = 1, 2  # of the journal; see `journal`

_GENESIS_LABEL = "genesis"

#: Set on a store that may lack some of what its validator signed. The value says why.
INCOMPLETE_LABEL = "incomplete"


def create_chain_store(directory: Path, genesis_hash: bytes) -> None:
    """Safe to repeat: a store that has an owner is left as it is."""
    with _open(directory, create=True) as store:
        if store.label(_GENESIS_LABEL) is None:
            store.set_label(_GENESIS_LABEL, genesis_hash)


def open_chain_store(directory: Path, genesis_hash: bytes, *, readonly: bool = False) -> Tables:
    store = _open(directory, readonly=readonly)
    owner = store.label(_GENESIS_LABEL)
    if owner != genesis_hash:
        store.close()
        raise LedgerError(
            f"{directory} holds the chain of genesis {owner.hex() if owner else '(none)'}, but "
            f"this home's genesis is {genesis_hash.hex()}. Put the original genesis file back."
        )
    return store


def open_or_create_chain_store(directory: Path, genesis_hash: bytes) -> Tables:
    """A store made here, and not at founding, may stand in for a lost one. It is marked so."""
    with _open(directory, create=True) as store:
        if store.label(_GENESIS_LABEL) is None:
            store.set_label(INCOMPLETE_LABEL, b"its data was missing")
            store.set_label(_GENESIS_LABEL, genesis_hash)
    return open_chain_store(directory, genesis_hash)


def read_lineage(directory: Path, genesis: Genesis) -> Lineage:
    """Of a node that runs in another process, or not at all."""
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


def _open(directory: Path, *, create: bool = False, readonly: bool = False) -> Tables:
    return LoggedTables(
        directory,
        logged_from_version=VERSION_WITH_LOG,
        kind="chain",
        version=VERSION_WITH_TABLE,
        latest_version=VERSION_WITH_LOG,
        tables=(*TABLES, JOURNAL),
        create=create,
        readonly=readonly,
    )
