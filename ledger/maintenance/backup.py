"""Copies a home, running or not, into a new one that can be started.

The state is frozen first, then the receipts, then the blocks. Each copy is of one moment and no
older than the one before, which is just what a node finds after a crash. The secrets are copied
last, so that a backup that is killed on the way has none.
"""

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from consensus.chain.archive import Archive
from ledger.errors import LedgerError
from ledger.executor.snapshots import snapshot_heights
from ledger.formats.genesis import Genesis
from ledger.home.chain_store import INCOMPLETE_LABEL, open_chain_store
from ledger.home.folder import Home
from ledger.home.replacement import require_settled
from ledger.maintenance.state import kit_state
from ledger.primitives.fsync import make_directory, move, sync_tree
from storage.database.environment import DATA_FILE
from storage.errors import MissingStoreError
from storage.receipts import ReceiptLog

DRAFT_SUFFIX = ".unfinished-backup"


@dataclass(frozen=True)
class Backup:
    """`has_state` is false for an application that keeps a store of its own."""

    height: int
    has_state: bool
    is_pruned: bool


def back_up(home: Home, destination: Path) -> Backup:
    genesis = home.load_genesis()
    destination = destination.absolute()
    if os.path.lexists(destination):
        raise LedgerError(f"{destination} already exists; a backup never overwrites anything")
    for folder in (home.path, *home.data_folders):
        if destination.resolve().is_relative_to(folder.resolve()):
            raise LedgerError(f"{destination} is inside the home; choose a folder outside it")
        # LMDB would read on without telling the node, which would reuse the pages being copied.
        if folder.exists() and os.statvfs(folder).f_flag & os.ST_RDONLY and home.is_in_use():
            raise LedgerError(
                f"{folder} is mounted read-only, where a running node cannot be copied safely"
            )
    with _draft_of(destination) as draft:
        backup = _copy_data(home, Home(draft), genesis)
        sync_tree(draft)  # now, since that takes long and the secrets are not there yet
        shutil.copytree(
            home.path,
            draft,
            ignore=lambda at, names: _left_out(home, at, names),
            dirs_exist_ok=True,
        )
        sync_tree(draft)
        move(draft, destination)
    return backup


@contextmanager
def _draft_of(destination: Path) -> Iterator[Path]:
    """A folder beside the destination. Those that killed backups left there are removed."""
    for other in destination.parent.glob(f"*{DRAFT_SUFFIX}"):
        with suppress(OSError), _locked(other):
            shutil.rmtree(other)
    draft = destination.with_name(destination.name + DRAFT_SUFFIX)
    make_directory(destination.parent)
    try:
        draft.mkdir(0o700)
    except FileExistsError:
        raise LedgerError(f"another backup is being written to {draft}") from None
    with _locked(draft):
        try:
            yield draft
        finally:
            shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def _locked(directory: Path) -> Iterator[None]:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def _left_out(home: Home, directory: str, names: list[str]) -> list[str]:
    stores = {folder.resolve() for folder in home.data_folders}
    return [
        path.name
        for path in (Path(directory, name) for name in names)
        if path.resolve() in stores
        or path in (home.path / "lock", home.log_path)
        or path.name == "lost+found"
        or path.is_socket()
        or path.is_fifo()
    ]


def _copy_data(home: Home, copy: Home, genesis: Genesis) -> Backup:
    with ExitStack() as held:
        # All are frozen before any is copied, or a pruning node would outrun a large backup.
        copiers = {}
        if state := held.enter_context(kit_state(home)):
            copiers[copy.app_dir] = held.enter_context(state.frozen())
        with suppress(MissingStoreError):
            receipts = held.enter_context(ReceiptLog(home.receipts_dir, readonly=True))
            copiers[copy.receipts_dir] = held.enter_context(receipts.frozen())
        store = held.enter_context(open_chain_store(home.chain_dir, genesis.hash, readonly=True))
        copiers[copy.chain_dir] = held.enter_context(store.frozen())
        snapshots = {}
        for name in map(str, snapshot_heights(home.snapshots_dir)):
            with suppress(FileNotFoundError):  # the node has just replaced it
                file = held.enter_context((home.snapshots_dir / name / DATA_FILE).open("rb"))
                snapshots[copy.snapshots_dir / name] = file
        require_settled(store)
        for directory, copy_to in copiers.items():
            copy_to(directory)
        for directory, file in snapshots.items():  # a finished snapshot never changes
            make_directory(directory)
            with (directory / DATA_FILE).open("wb") as target:
                shutil.copyfileobj(file, target)
    return _mark_and_check(copy, genesis)


def _mark_and_check(copy: Home, genesis: Genesis) -> Backup:
    with open_chain_store(copy.chain_dir, genesis.hash) as store, kit_state(copy) as state:
        store.set_label(INCOMPLETE_LABEL, b"its data came from `ledger backup`")
        archive = Archive(genesis.committee(), store)
        if state and archive.first_height > state.height + 1:
            raise LedgerError(
                "the node pruned blocks that the copy needs just as it began; "
                "try again, or raise `storage.keep_blocks`"
            )
        return Backup(archive.complete_height, state is not None, archive.is_pruned)
