"""Copies a home, running or not, into a new one that can be started.

The state is copied first, then the receipts, then the blocks. Each copy is of one moment and no
older than the one before, which is just what a node finds after a crash.
"""

import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

from consensus.chain.archive import Archive
from ledger.errors import LedgerError
from ledger.formats.genesis import Genesis
from ledger.home.chain_store import INCOMPLETE_LABEL, open_chain_store
from ledger.home.folder import Home
from ledger.maintenance.state import kit_state
from ledger.primitives.fsync import sync_tree
from storage.receipts import ReceiptLog


@dataclass(frozen=True)
class Backup:
    """`has_state` is false for an application that keeps a store of its own."""

    height: int
    has_state: bool


def back_up(home: Home, destination: Path) -> Backup:
    genesis = home.load_genesis()
    destination = destination.absolute()
    if destination.exists():
        raise LedgerError(f"{destination} already exists; a backup never overwrites anything")
    if destination.resolve().is_relative_to(home.path.resolve()):
        raise LedgerError(f"{destination} is inside the home; choose a folder outside it")
    destination.parent.mkdir(parents=True, exist_ok=True)
    draft = Home(tempfile.mkdtemp(prefix=f".{destination.name}.", dir=destination.parent))
    try:
        shutil.copytree(
            home.path,
            draft.path,
            ignore=lambda at, _: ["data", "lock", "node.log"] if at == str(home.path) else [],
            dirs_exist_ok=True,
        )
        backup = _copy_data(home, draft, genesis)
        sync_tree(draft.path)
        draft.path.rename(destination)
    except BaseException:
        shutil.rmtree(draft.path, ignore_errors=True)
        raise
    return backup


def _copy_data(home: Home, copy: Home, genesis: Genesis) -> Backup:
    copy.data_dir.mkdir()
    with kit_state(home) as state:
        if state:
            state.copy_to(copy.app_dir)
    if home.receipts_dir.exists():
        with ReceiptLog(home.receipts_dir, readonly=True) as receipts:
            receipts.copy_to(copy.receipts_dir)
    with open_chain_store(home.chain_dir, genesis.hash, readonly=True) as store:
        store.copy_to(copy.chain_dir)
    with open_chain_store(copy.chain_dir, genesis.hash) as store, kit_state(copy) as state:
        store.set_label(INCOMPLETE_LABEL, b"its data came from `ledger backup`")
        archive = Archive(genesis.committee(), store)
        if state and archive.first_height > state.height + 1:
            raise LedgerError(
                "the node pruned blocks that the copy needs while it was being made; "
                "try again, or raise `storage.keep_blocks`"
            )
        return Backup(archive.complete_height, has_state=state is not None)
