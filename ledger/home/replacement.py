"""Replaces a node's state and receipts: wholly or not at all, wherever the process is killed.

Each folder may be a mount point or a link to another disk, so none is ever renamed. Its new
contents are drafted inside it. One write to the chain store then commits to the drafts, and
whoever next holds the home's lock moves them into place, if that was cut short.
"""

import json
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ledger.errors import LedgerError
from ledger.home.folder import Home
from ledger.primitives.fsync import make_directory, move, sync_path, sync_tree
from storage.database.tables import LABELS, Tables, Write

#: Set while drafts that were committed to are not in place. It lists the snapshots that go.
_REPLACING_LABEL = "replacing"

_DRAFT = ".ledger-draft"
#: A draft gets this name once the old contents are gone.
_ARRIVING = ".ledger-arriving"
_NOT_CONTENTS = (_DRAFT, _ARRIVING, "lost+found")


def begin_replacement(home: Home, store: Tables) -> tuple[Path, Path]:
    """Return empty folders for the new state and the new receipts."""
    settle_replacement(home, store)
    for folder in (home.app_dir, home.receipts_dir):
        for entry in _contents(home, folder):
            _require_on_same_disk(entry, folder)
        make_directory(folder / _DRAFT)
    return home.app_dir / _DRAFT, home.receipts_dir / _DRAFT


def commit_replacement(
    home: Home, store: Tables, writes: Iterable[Write], dropped_snapshots: list[int]
) -> None:
    """`writes` are what the chain store must change together with the state."""
    for folder in (home.app_dir, home.receipts_dir):
        sync_tree(folder / _DRAFT)
    label = (LABELS, _REPLACING_LABEL.encode(), json.dumps(dropped_snapshots).encode())
    store.write([*writes, label])


def settle_replacement(home: Home, store: Tables) -> None:
    """Finish a replacement that was committed to, or else discard its drafts."""
    dropped_snapshots = store.label(_REPLACING_LABEL)
    if dropped_snapshots is None:
        for folder in (home.app_dir, home.receipts_dir):
            if (folder / _DRAFT).exists():
                _remove(folder / _DRAFT)
                with suppress(OSError):  # it goes only if it was made for the draft
                    folder.rmdir()
        return
    for folder in (home.app_dir, home.receipts_dir):
        _move_into_place(home, folder)
    for height in json.loads(dropped_snapshots):
        _remove(home.snapshots_dir / str(height))
    store.set_label(_REPLACING_LABEL, None)


def require_settled(store: Tables) -> None:
    """Refuse to read a home in which a `join` or `replay` was cut short."""
    if store.label(_REPLACING_LABEL) is not None:
        raise LedgerError(
            "`ledger join` or `ledger replay` has not put the new state in place yet. If it was "
            "cut short, start the node, which finishes that."
        )


def _move_into_place(home: Home, folder: Path) -> None:
    draft, arriving = folder / _DRAFT, folder / _ARRIVING
    if draft.exists():
        for entry in _contents(home, folder):
            _remove(entry)
        move(draft, arriving)
    if arriving.exists():
        for entry in list(arriving.iterdir()):
            move(entry, folder / entry.name)
        _remove(arriving)


def _contents(home: Home, folder: Path) -> list[Path]:
    """Leaves out the home's other folders, which a link may have put inside this one."""
    others = [other.resolve() for other in (home.path, home.keys_dir, *home.data_folders)]
    return [
        entry
        for entry in folder.glob("*" if folder == home.app_dir else "*.mdb")
        if entry.name not in _NOT_CONTENTS
        and not any(other.is_relative_to(entry.resolve()) for other in others)
    ]


def _require_on_same_disk(entry: Path, folder: Path) -> None:
    for path in (entry, *entry.rglob("*")):
        if path.is_symlink() or (path.is_dir() and path.is_mount()):
            raise LedgerError(
                f"nothing was changed: {path} is a link or a mount point, which a new state would "
                f"not follow. Link or mount the whole of {folder} instead."
            )


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    elif path.exists():
        path.unlink()
    else:
        return
    sync_path(path.parent)
