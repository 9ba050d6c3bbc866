"""Builds a node's state and receipts anew, from the genesis or a snapshot and the blocks after it.

Nothing changes unless every header on the way passes the `ResultCheck`.
"""

from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec
from msgspec.structs import replace

from consensus.chain.archive import Archive
from consensus.chain.header import Header
from consensus.chain.store import Write
from ledger.executor.executor import Executor
from ledger.executor.history import History
from ledger.executor.setup import executor_setup
from ledger.executor.snapshots import CHUNKS, open_snapshot, snapshot_heights
from ledger.formats.feed import Checkpoint
from ledger.home.folder import Home
from ledger.home.replacement import begin_replacement, commit_replacement, settle_replacement
from ledger.maintenance.progress import Progress
from ledger.maintenance.results import ResultCheck
from ledger.node.core.dispatcher import execute_request, stored_block
from storage.database.tables import Tables
from storage.errors import StoreError
from storage.receipts import ReceiptLog


@dataclass(frozen=True)
class Start:
    """A stored snapshot, and the checkpoint that it must match."""

    directory: Path
    checkpoint: Checkpoint


def rebuild(
    home: Home, store: Tables, start: Start | None, progress: Progress, keep: str | None = None
) -> Header:
    """Return the last header. The caller holds the home's lock."""
    config, genesis = home.load_config(), home.load_genesis()
    archive = Archive(genesis.committee(), store)
    writes: list[Write] = []
    try:
        app_draft, receipts_draft = begin_replacement(home, store)
        setup = executor_setup(home, config, genesis)
        setup = replace(setup, app_dir=str(app_draft), snapshot_interval=0)
        with ExitStack() as stack:
            old = _old_receipts(home, stack)
            history = stack.enter_context(closing(History(receipts_draft)))
            executor = stack.enter_context(closing(Executor(setup, history)))
            if start is None:
                header = executor.open().header
            else:
                header = start.checkpoint.header.header
                if not _carry_over(old, history.log, archive, header, progress):
                    # Blocks cannot be served without their receipts, so they go too.
                    checkpoint = start.checkpoint
                    writes = archive.install_checkpoint(checkpoint.decision, checkpoint.header)
                executor.restore(header, snapshot_chunks(start.directory, progress))
            first_kept = header.height if writes else 0
            results, last_height = ResultCheck(archive, keep), archive.complete_height
            header = execute_blocks(executor, archive, header, last_height, progress, results)
            executor.flush()
            dropped = [
                height
                for height in snapshot_heights(home.snapshots_dir)
                if height < first_kept or _is_outdated(old, history.log, archive, height)
                if not start or start.directory.name != str(height)
            ]
        commit_replacement(home, store, writes + results.writes(), dropped)
    finally:
        settle_replacement(home, store)
    return header


def execute_blocks(
    executor: Executor,
    archive: Archive,
    header: Header,
    last_height: int,
    progress: Progress,
    results: ResultCheck | None = None,
) -> Header:
    heights, results = range(header.height + 1, last_height + 1), results or ResultCheck(archive)
    results.check(header)
    for done, height in enumerate(heights, 1):
        header = executor.execute(execute_request(archive, stored_block(archive, height))).header
        results.check(header)
        progress("Executing blocks", done, len(heights))
    return header


def snapshot_chunks(directory: Path, progress: Progress) -> Iterator[bytes]:
    with open_snapshot(directory) as snapshot:
        last, _ = next(snapshot.scan(CHUNKS, reverse=True), (b"", b""))
        for done, (_, chunk) in enumerate(snapshot.scan(CHUNKS), 1):
            progress("Loading the snapshot", done, int.from_bytes(last) + 1)
            yield chunk


def _old_receipts(home: Home, stack: ExitStack) -> ReceiptLog | None:
    with suppress(StoreError):  # they may be the very thing that needs repair
        return stack.enter_context(ReceiptLog(home.receipts_dir, readonly=True))
    return None


def _recorded_header(receipts: ReceiptLog | None, height: int) -> Header | None:
    with suppress(StoreError):
        if receipts and (record := receipts.record(height)):
            return msgspec.msgpack.decode(record.header, type=Header)
    return None


def _has_diverged(receipts: ReceiptLog | None, archive: Archive, height: int) -> bool:
    recorded, certified = _recorded_header(receipts, height), archive.certified_header(height)
    return bool(recorded and certified and recorded != certified.header)


def _is_outdated(old: ReceiptLog | None, new: ReceiptLog, archive: Archive, height: int) -> bool:
    """Whether a snapshot at this height was taken from another result than the right one."""
    if replayed := _recorded_header(new, height):
        return _recorded_header(old, height) not in (None, replayed)
    return _has_diverged(old, archive, height)


def _carry_over(
    old: ReceiptLog | None, new: ReceiptLog, archive: Archive, last: Header, progress: Progress
) -> bool:
    """Copy the receipts of the blocks kept, up to `last`, if all are there and sound."""
    heights = range(archive.first_height - 1, last.height + 1)
    if not old or last.height > archive.complete_height:
        return False
    if _recorded_header(old, last.height) != last:
        return False
    for done, height in enumerate(heights, 1):
        progress("Checking receipts", done, len(heights))
        if _recorded_header(old, height) is None or _has_diverged(old, archive, height):
            return False
    for done, record in enumerate(filter(None, map(old.record, heights)), 1):
        progress("Copying receipts", done, len(heights))
        new.append(record)
    return bool(heights)
