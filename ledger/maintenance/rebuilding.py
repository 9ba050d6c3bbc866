"""Builds an application's state and receipts beside the old ones, which go only on success."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from msgspec.structs import replace

from ledger.executor.executor import Executor
from ledger.executor.history import History
from ledger.executor.setup import executor_setup
from ledger.formats.genesis import Genesis
from ledger.home.config import Config
from ledger.home.folder import Home
from ledger.primitives.fsync import sync_path

#: Told how much of a long job is done, and how much there is in all.
Progress = Callable[[int, int], None]


@contextmanager
def rebuilding(home: Home, config: Config, genesis: Genesis) -> Iterator[Executor]:
    draft = home.data_dir / "rebuilding"
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    setup = replace(
        executor_setup(home, config, genesis),
        app_dir=str(draft / "app"),
        snapshots_dir=str(draft / "snapshots"),
        snapshot_interval=0,
    )
    try:
        with (
            closing(History(draft / "receipts")) as history,
            closing(Executor(setup, history)) as executor,
        ):
            yield executor
            executor.flush()
        # The old state goes first and the new one comes last. So after a crash in between, no
        # state stands beside receipts that are not its own.
        for old in (home.app_dir, home.snapshots_dir, home.receipts_dir):
            if old.exists():
                _move(old, draft / f"old-{old.name}")
        _move(draft / "receipts", home.receipts_dir)
        _move(draft / "app", home.app_dir)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _move(source: Path, target: Path) -> None:
    source.rename(target)
    sync_path(source.parent)
    sync_path(target.parent)
