"""Snapshots of the application's state: each a store of numbered chunks, named after its height.

One is written a chunk at a time between blocks, and gets its name only when it is whole.
"""

import logging
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec

from ledger.executor.messages import SnapshotSummary
from ledger.primitives.fsync import move
from storage.database.tables import Tables

SNAPSHOT_VERSION = 1
#: Two, so that a node that is fetching one has time to finish after the next appears.
SNAPSHOTS_KEPT = 2
#: One older snapshot is spared if it was read this recently. It holds no blocks back from pruning.
FETCHED_LATELY_S = 120

CHUNKS = "chunks"
SUMMARY_LABEL = "summary"

log = logging.getLogger(__name__)


class Snapshots:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._draft_path = directory / "unfinished"
        self._draft: tuple[Tables, SnapshotSummary, Iterator[bytes]] | None = None
        self._last_read_s: dict[int, float] = {}
        shutil.rmtree(self._draft_path, ignore_errors=True)

    @property
    def is_writing(self) -> bool:
        return self._draft is not None

    def heights(self) -> list[int]:
        return snapshot_heights(self._directory)

    def summaries(self) -> list[SnapshotSummary]:
        summaries = []
        for height in self.heights():
            with open_snapshot(self._path(height)) as store:
                summary = store.label(SUMMARY_LABEL) or b""
            summaries.append(msgspec.msgpack.decode(summary, type=SnapshotSummary))
        return summaries

    def chunk(self, height: int, index: int) -> bytes | None:
        if not self._path(height).exists():
            return None
        self._last_read_s[height] = time.monotonic()
        with open_snapshot(self._path(height)) as store:
            return store.get(CHUNKS, index.to_bytes(8))

    def begin(self, height: int, chunks: Iterator[bytes]) -> None:
        if not self._path(height).exists():
            self._draft = (
                open_snapshot(self._draft_path, create=True),
                SnapshotSummary(height),
                chunks,
            )

    def write_some(self) -> None:
        if self._draft is None:
            return
        store, summary, chunks = self._draft
        if (chunk := next(chunks, None)) is not None:
            store.write([(CHUNKS, summary.chunks.to_bytes(8), chunk)])
            summary.chunks += 1
            summary.size_bytes += len(chunk)
            return
        store.set_label(SUMMARY_LABEL, msgspec.msgpack.encode(summary))
        store.close()
        self._draft = None
        move(self._draft_path, self._path(summary.height))
        log.info("took a snapshot at height %d, of %d bytes", summary.height, summary.size_bytes)
        self._drop_old()

    def abandon(self) -> None:
        if self._draft:
            self._draft[0].close()
            self._draft = None
            shutil.rmtree(self._draft_path)

    def _drop_old(self) -> None:
        old, since_s = self.heights()[:-SNAPSHOTS_KEPT], time.monotonic() - FETCHED_LATELY_S
        fetched = [height for height in old if self._last_read_s.get(height, since_s) > since_s]
        for height in set(old) - set(fetched[:1]):
            self._last_read_s.pop(height, None)
            # Renamed first, so that a crash cannot leave half a snapshot under a height's name.
            move(self._path(height), self._draft_path)
            shutil.rmtree(self._draft_path)

    def _path(self, height: int) -> Path:
        return self._directory / str(height)


def snapshot_heights(directory: Path) -> list[int]:
    return sorted(int(path.name) for path in directory.glob("*") if path.name.isdecimal())


def open_snapshot(path: Path, *, create: bool = False) -> Tables:
    return Tables(
        path,
        kind="snapshot",
        version=SNAPSHOT_VERSION,
        tables=(CHUNKS,),
        create=create,
        readonly=not create,
    )
