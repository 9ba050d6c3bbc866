"""The committed state, and how it reaches the disk without a page written for every key.

`flush` appends recent changes to a value log, with the height and root that they lead to.
That alone makes them durable. The index and the trie, whose keys fall at random, catch up one shard
at a time: whenever the log has grown by `SWEEP_ROWS`, the shard that has waited longest is
swept, and by then many changes share each page. Opening the store applies to each shard the rows
after its last sweep, and requires the result to have the stored root.
"""

from collections.abc import Iterator
from functools import partial
from hashlib import sha256
from heapq import merge
from itertools import chain
from pathlib import Path
from struct import Struct as Layout

from msgspec import Struct, msgpack
from msgspec.structs import replace

from ledger.primitives.state_proof import (
    BRANCH_TAG,
    BUCKET_TAG,
    EMPTY_HASH,
    EMPTY_ROOT,
    FAN_OUT,
    PROOF_VERSION,
    bucket_entries,
    child_hash,
)
from storage.database.tables import LABELS, Tables
from storage.database.transactions import View
from storage.errors import DamagedStoreError
from storage.state.overlay import Overlay
from storage.state.shard import INDEX, TREE, VALUE_LOG, Shard, decode_change, encode_change
from storage.state.span import EVERYTHING, Span
from storage.state.tree import Nodes, nodes_on_path, walk

STATE_VERSION = 1

SWEEP_ROWS = 12_000
#: Large rows use up one row number for this many bytes, so that sweeps bound bytes too.
BYTES_PER_ROW = 512
MAX_DIRTY_NODE_BYTES = 52 * 1024 * 1024

Changes = dict[bytes, bytes | None]

_HEAD_KEY = b"head"
_pack_row = Layout(">Q").pack


class _Head(Struct, frozen=True):
    """What the disk holds. Shard i's index and trie cover the rows before `swept_rows[i]`."""

    height: int = 0
    root: bytes = EMPTY_ROOT
    next_row: int = 0
    swept_rows: tuple[int, ...] = (0,) * FAN_OUT


class SealedBlock(Struct, frozen=True):
    """A block's effect on each shard that it touches, worked out but not yet committed."""

    height: int
    top: bytes
    shards: list[tuple[int, Changes, Nodes]]


class StateStore:
    height: int
    _top: bytes
    _head: _Head
    _shards: list[Shard]
    _rows_since_sweep: int

    def __init__(self, directory: Path, *, readonly: bool) -> None:
        self.tables = Tables(
            directory,
            kind="state",
            version=STATE_VERSION,
            tables=(VALUE_LOG, INDEX, TREE),
            create=not readonly,
            readonly=readonly,
        )
        try:
            self._load()
        except BaseException:
            self.tables.close()
            raise

    @property
    def root(self) -> bytes:
        return sha256(self._top).digest()

    def get(self, key: bytes) -> bytes | None:
        return self._shards[sha256(key).digest()[0] >> 4].get(self.tables, key)

    def scan(self, span: Span) -> Iterator[tuple[bytes, bytes]]:
        return merge(*(each.scan(self.tables, span) for each in self._shards), reverse=span.reverse)

    def prove(self, key: bytes) -> bytes:
        path = sha256(key).digest()
        read_node = partial(self._shards[path[0] >> 4].node, self.tables)
        return PROOF_VERSION + b"".join(nodes_on_path(read_node, self._top, path))

    def seal(self, height: int, changes: Changes) -> SealedBlock:
        by_shard: list[Changes] = [{} for _ in self._shards]
        entries: list[list[bytes]] = [[] for _ in self._shards]
        for key, value in changes.items():
            path = sha256(key).digest()
            number = path[0] >> 4
            by_shard[number][key] = value
            entries[number].append(path if value is None else path + sha256(value).digest())
        hashes, touched = [], []
        with self.tables.view() as view:
            for number, shard in enumerate(self._shards):
                digest = child_hash(self._top, shard.digit)
                if entries[number]:
                    update = shard.start_update(view)
                    digest = update.apply(shard.digit, digest, entries[number])
                    touched.append((number, by_shard[number], update.written))
                hashes.append(digest)
        return SealedBlock(height, BRANCH_TAG + b"".join(hashes), touched)

    def commit(self, block: SealedBlock) -> None:
        for number, changes, nodes in block.shards:
            self._shards[number].recent.changes.update(changes)
            self._shards[number].note_nodes(nodes)
        self.height, self._top = block.height, block.top

    def flush(self) -> None:
        """Memory changes only after the disk has, so a flush that fails can be tried again."""
        self._append_to_value_log()
        if self._rows_since_sweep < SWEEP_ROWS:
            return
        for _ in range(min(self._rows_since_sweep // SWEEP_ROWS, FAN_OUT)):
            self._sweep_oldest()
        self._rows_since_sweep %= SWEEP_ROWS
        while sum(shard.dirty_bytes for shard in self._shards) > MAX_DIRTY_NODE_BYTES:
            self._sweep_oldest()

    def clear(self) -> None:
        with self.tables.writer() as writer:
            for table in VALUE_LOG, INDEX, TREE:
                writer.clear(table)
            writer.delete(LABELS, [_HEAD_KEY])
        self._load()

    def frozen_items(self) -> Iterator[tuple[bytes, bytes]]:
        """Every key and value as of this call, shard by shard, whatever is committed later."""
        copies = [Shard(number) for number in range(FAN_OUT)]
        for copy, shard in zip(copies, self._shards, strict=True):
            copy.recent.changes.update(shard.recent.changes)
            copy.unswept.changes.update(shard.unswept.changes)

        pinned = self.tables.pinned()
        return chain.from_iterable(copy.scan(pinned, EVERYTHING) for copy in copies)

    def audit(self) -> None:
        self.tables.audit()
        # The trie and the index are in different orders, so they are compared by a sum of hashes.
        balance = 0
        for digest, node in walk(self._node, b"", self._top):
            if sha256(node).digest() != digest:
                raise DamagedStoreError(self.tables.path, "a node of the trie has the wrong hash")
            if node.startswith(BUCKET_TAG):
                balance += sum(int.from_bytes(sha256(e).digest()) for e in bucket_entries(node))
        for key, value in self.frozen_items():
            entry = sha256(key).digest() + sha256(value).digest()
            balance -= int.from_bytes(sha256(entry).digest())
        if balance:
            raise DamagedStoreError(self.tables.path, "its keys and values do not match its root")

    def _node(self, position: bytes) -> bytes:
        return self._shards[int(position[:1], FAN_OUT)].node(self.tables, position)

    def _append_to_value_log(self) -> None:
        changes = chain.from_iterable(shard.recent.changes.items() for shard in self._shards)
        records = list(map(encode_change, changes))
        if not records and self.height == self._head.height:
            return
        first_row = self._head.next_row
        rows = list(map(_pack_row, range(first_row, first_row + len(records))))
        span = max(len(records), sum(map(len, records)) // BYTES_PER_ROW)
        head = replace(self._head, height=self.height, root=self.root, next_row=first_row + span)
        with self.tables.writer() as writer:
            writer.put(VALUE_LOG, rows, records, append=True)
            writer.update(LABELS, {_HEAD_KEY: msgpack.encode(head)})
        self._head = head
        self._rows_since_sweep += span
        unclaimed_rows = iter(rows)
        for shard in self._shards:
            shard.note_rows(shard.recent.changes.items(), unclaimed_rows)
            shard.recent = Overlay()

    def _sweep_oldest(self) -> None:
        swept_rows = list(self._head.swept_rows)
        number = swept_rows.index(min(swept_rows))
        swept_rows[number] = self._head.next_row
        head = replace(self._head, swept_rows=tuple(swept_rows))
        with self.tables.writer() as writer:
            self._shards[number].sweep(writer)
            writer.update(LABELS, {_HEAD_KEY: msgpack.encode(head)})
        self._head, self._shards[number] = head, Shard(number)

    def _load(self) -> None:
        with self.tables.view() as view:
            stored = view.get(LABELS, _HEAD_KEY)
            self._head = _Head() if stored is None else msgpack.decode(stored, type=_Head)
            self._shards = [Shard(number) for number in range(FAN_OUT)]
            entries = self._read_unswept(view)
            hashes = [_catch_up(view, *pair) for pair in zip(self._shards, entries, strict=True)]
        self.height, self._top = self._head.height, BRANCH_TAG + b"".join(hashes)
        self._rows_since_sweep = self._head.next_row - max(self._head.swept_rows)
        if self.root != self._head.root:
            raise DamagedStoreError(self.tables.path, "its value log does not lead to its root")

    def _read_unswept(self, view: View) -> list[dict[bytes, bytes]]:
        """Give each shard its unswept rows, and return its changes to the trie by path."""
        first_rows = [_pack_row(row) for row in self._head.swept_rows]
        entries: list[dict[bytes, bytes]] = [{} for _ in self._shards]
        for row, record in view.between(VALUE_LOG, min(first_rows)):
            key, value = decode_change(record)
            path = sha256(key).digest()
            number = path[0] >> 4
            if row >= first_rows[number]:
                self._shards[number].note_rows([(key, value)], [row])
                entries[number][path] = path if value is None else path + sha256(value).digest()
        return entries


def _catch_up(view: View, shard: Shard, entries: dict[bytes, bytes]) -> bytes:
    """Bring a shard's part of the trie from its last sweep to the present, and return its hash."""
    stored = view.get(TREE, shard.digit)
    old_hash = EMPTY_HASH if stored is None else sha256(stored).digest()
    if not entries:
        return old_hash
    update = shard.start_update(view)
    digest = update.apply(shard.digit, old_hash, list(entries.values()))
    shard.note_nodes(update.written)
    return digest
