"""An application's keys and values under a Merkle root.

Writes collect in the open block, where reads see them. `seal` works out the root that they lead to,
and `commit` makes them the committed state. That is written behind, many blocks at a time: after a
crash the state is that of some earlier block, whole, and the node executes the later ones again.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from hashlib import sha256
from pathlib import Path
from time import process_time
from typing import Self
from weakref import ref

from ledger.primitives.state_key import MAX_KEY_BYTES
from storage.database.layers import flatten
from storage.database.tables import Copier
from storage.errors import InvalidSnapshotError, StoreError
from storage.state.overlay import Overlay, StableScan
from storage.state.read_cache import ReadCache
from storage.state.snapshot import decode_chunk, encode_chunks
from storage.state.span import EVERYTHING, Span
from storage.state.store import SealedBlock, StateStore

MAX_VALUE_BYTES = 2 * 1024 * 1024

# A commit flushes on reaching any of these. The CPU time bounds the replay of a slow application.
FLUSH_KEYS = 8000
FLUSH_BYTES = 8 * 1024 * 1024
FLUSH_BLOCKS = 500
FLUSH_CPU_S = 1.0

#: The height on disk while a snapshot is only partly there.
_IMPORTING = -1


class AuthenticatedState:
    """A missing store is created, empty and at height 0, unless `readonly` is set."""

    _block: Overlay
    _open_scans: list[ref[StableScan]]
    _sealed: SealedBlock | None

    def __init__(self, directory: Path, *, readonly: bool = False) -> None:
        self._store = StateStore(directory, readonly=readonly)
        self._committed = ReadCache(self._store.get)
        #: Called before each flush, so that the receipts reach the disk before the state does.
        self.before_flush: Callable[[], None] = lambda: None
        self._scan_generation = 0
        self._reset_backlog()
        self._open_block()
        if self.height == _IMPORTING and not readonly:
            self.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def height(self) -> int:
        """The height of the last block committed."""
        return self._store.height

    @property
    def root(self) -> bytes:
        """The root of the last block committed."""
        return self._store.root

    def get(self, key: bytes) -> bytes | None:
        changes = self._block.changes
        return changes[key] if key in changes else self._committed.get(key)

    def update(self, changes: Mapping[bytes, bytes | None]) -> None:
        """Set each key, or delete it if its value is None. The caller has checked the limits."""
        while self._open_scans:
            if scan := self._open_scans.pop()():
                scan.prepare_for_change()
        self._block.changes.update(changes)
        self._sealed = None

    def set(self, key: bytes, value: bytes) -> None:
        self.update({key: value})

    def scan(self, span: Span = EVERYTHING) -> Iterator[tuple[bytes, bytes]]:
        """The keys in `span`, in its order, with their values as of this call.

        Writing during a scan is safe. A scan cannot go on after a commit or a flush.
        """
        written = StableScan(self._block, span)
        self._open_scans = [scan for scan in self._open_scans if scan()] + [ref(written)]
        items = flatten(written, self._store.scan(span), reverse=span.reverse)
        return self._until_invalidated(items, self._scan_generation)

    def seal(self, height: int) -> bytes:
        """Return the root that committing the open block will give."""
        self._sealed = self._store.seal(height, self._block.changes)
        return sha256(self._sealed.top).digest()

    def commit(self) -> None:
        if self._sealed is None:
            raise RuntimeError("a block must be sealed after its last write and before its commit")
        self._store.commit(self._sealed)
        self._committed.commit(self._block.changes)
        self._scan_generation += 1
        self._add_to_backlog(self._block.changes)
        self._open_block()
        if self._backlog_is_due():
            self.flush()

    def discard(self) -> None:
        """Forget the open block's writes."""
        self._scan_generation += 1
        self._open_block()

    def flush(self) -> None:
        """Put every committed block on disk."""
        if self._backlog_blocks:
            self._scan_generation += 1
            self.before_flush()
            self._store.flush()
            self._reset_backlog()

    def clear(self) -> None:
        """Return to the empty state at height 0, on disk too."""
        self._store.clear()
        self._committed = ReadCache(self._store.get)
        self._scan_generation += 1
        self._reset_backlog()
        self._open_block()

    def prove(self, key: bytes) -> bytes:
        """Prove, against `root`, what `key` holds in the committed state, or that it is absent."""
        return self._store.prove(key)

    def export_snapshot(self) -> Iterator[bytes]:
        """The state as committed at this call. Equal states give equal chunks.

        The file grows with every flush until the iterator ends or is dropped.
        """
        return encode_chunks(self._store.frozen_items())

    def import_snapshot(self, height: int, chunks: Iterable[bytes]) -> bytes:
        """Take the state from untrusted chunks, and return a root that the caller must check.

        An import that fails or is killed leaves the state empty.
        """
        if self.height > 0:
            raise StoreError(f"a snapshot cannot replace the state at height {self.height}")
        self.clear()
        try:
            for chunk in chunks:
                self._import_chunk(chunk)
            self.seal(height)
            self.commit()
            self.flush()
        except BaseException:
            self.clear()
            raise
        return self.root

    def audit(self) -> None:
        """Check all of the committed state against its root, or raise `DamagedStoreError`."""
        self._store.audit()

    def frozen(self) -> AbstractContextManager[Copier]:
        """Pin the flushed state for copying. Opened read-only, this works beside a running node."""
        return self._store.tables.frozen()

    def reopen_in_fork(self) -> None:
        """Let a child process read the state. Its parent must not flush before this returns."""
        self._store.tables.reopen_in_fork()

    def close(self) -> None:
        try:
            self.flush()
        finally:
            self._store.tables.close()

    def _open_block(self) -> None:
        self._block = Overlay()
        self._open_scans = []
        self._sealed = None

    def _until_invalidated(
        self, items: Iterator[tuple[bytes, bytes]], generation: int
    ) -> Iterator[tuple[bytes, bytes]]:
        while generation == self._scan_generation:
            if (item := next(items, None)) is None:
                return
            yield item
        raise RuntimeError("a scan cannot go on after the block in which it began")

    def _import_chunk(self, chunk: bytes) -> None:
        items = decode_chunk(chunk)
        if any(len(key) > MAX_KEY_BYTES or len(value) > MAX_VALUE_BYTES for key, value in items):
            raise InvalidSnapshotError("a snapshot chunk holds a key or value that is too long")
        self.update(dict(items))
        self.seal(_IMPORTING)
        self.commit()

    def _reset_backlog(self) -> None:
        self._backlog_keys = self._backlog_bytes = self._backlog_blocks = 0
        self._backlog_since_s = 0.0

    def _add_to_backlog(self, changes: dict[bytes, bytes | None]) -> None:
        if not self._backlog_blocks:
            self._backlog_since_s = process_time()
        self._backlog_blocks += 1
        self._backlog_keys += len(changes)
        self._backlog_bytes += sum(map(len, changes)) + sum(
            map(len, filter(None, changes.values()))
        )

    def _backlog_is_due(self) -> bool:
        return (
            self._backlog_keys >= FLUSH_KEYS
            or self._backlog_bytes >= FLUSH_BYTES
            or self._backlog_blocks >= FLUSH_BLOCKS
            or process_time() - self._backlog_since_s >= FLUSH_CPU_S
        )
