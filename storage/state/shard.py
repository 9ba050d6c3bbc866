"""One sixteenth of the committed state: the keys whose paths begin with the same digit.

A committed change passes through three layers. It is `recent` while only in memory. It is
`unswept` once it has a row in the value log, where its value then stays. A sweep finally points the
key's index entry at that row, stores the changed nodes of the trie, and deletes replaced rows.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from hashlib import sha256
from itertools import groupby, repeat

from msgspec import msgpack

from storage.database.layers import flatten
from storage.database.tables import Tables, prefix_end
from storage.database.transactions import View, Writer
from storage.errors import DamagedStoreError
from storage.state.overlay import Overlay
from storage.state.span import Span
from storage.state.tree import Nodes, TreeUpdate

#: The value log keeps the name "journal" on disk. It is unrelated to a validator's journal.
VALUE_LOG, INDEX, TREE = "journal", "index", "tree"

#: A longer key is indexed by this much of it and its hash, to fit LMDB's 511 bytes.
_STEM_BYTES = 448

Source = Tables | View

encode_change = msgpack.Encoder().encode
decode_change = msgpack.Decoder(tuple[bytes, bytes | None]).decode


class Shard:
    def __init__(self, number: int) -> None:
        self.digit = b"%x" % number
        #: Values by key.
        self.recent = Overlay()
        #: Value log rows by key.
        self.unswept = Overlay()
        self._dirty_nodes: Nodes = {}
        self.dirty_bytes = 0
        #: Value log rows that later ones have replaced, or that record a deletion.
        self._dead_rows: list[bytes] = []

    def get(self, source: Source, key: bytes) -> bytes | None:
        if key in self.recent.changes:
            return self.recent.changes[key]
        if key in self.unswept.changes:
            row = self.unswept.changes[key]
        else:
            row = source.get(INDEX, self._index_key(key))
        return None if row is None else _read_row(source, row)[1]

    def scan(self, source: Source, span: Span) -> Iterator[tuple[bytes, bytes]]:
        indexed = self._scan_index(source, span)
        rows = flatten(self.unswept.scan(span), indexed, reverse=span.reverse)
        stored = (_read_row(source, row) for _, row in rows)
        return flatten(self.recent.scan(span), stored, reverse=span.reverse)

    def node(self, source: Source, position: bytes) -> bytes:
        node = self._dirty_nodes.get(position) or source.get(TREE, position)
        if node is None:
            raise DamagedStoreError(source.path, "a node of the Merkle trie is missing")
        return node

    def start_update(self, view: View) -> TreeUpdate:
        return TreeUpdate(self._dirty_nodes, partial(self.node, view))

    def note_nodes(self, nodes: Nodes) -> None:
        replaced = map(self._dirty_nodes.get, nodes, repeat(b""))
        self.dirty_bytes += sum(map(len, nodes.values())) - sum(map(len, replaced))
        self._dirty_nodes.update(nodes)

    def note_rows(
        self, changes: Iterable[tuple[bytes, bytes | None]], rows: Iterable[bytes]
    ) -> None:
        """Record that the value log holds each change in the next of `rows`."""
        unswept = self.unswept.changes
        for (key, value), row in zip(changes, rows, strict=False):
            if replaced := unswept.get(key):
                self._dead_rows.append(replaced)
            if value is None:
                unswept[key] = None
                self._dead_rows.append(row)
            else:
                unswept[key] = row

    def sweep(self, writer: Writer) -> None:
        """Write what is unswept. Once that is on disk, a new `Shard` takes this one's place."""
        unswept = self.unswept.changes
        rows = dict(zip(map(self._index_key, unswept), unswept.values(), strict=True))
        replaced_rows = writer.existing_values(INDEX, sorted(rows))
        writer.update(INDEX, rows)
        writer.delete(VALUE_LOG, sorted(self._dead_rows + replaced_rows))
        writer.update(TREE, {at: node or None for at, node in self._dirty_nodes.items()})

    def _index_key(self, key: bytes) -> bytes:
        if len(key) <= _STEM_BYTES:
            return self.digit + key
        return self.digit + key[:_STEM_BYTES] + sha256(key).digest()

    def _scan_index(self, source: Source, span: Span) -> Iterator[tuple[bytes, bytes]]:
        low, high = self.digit + span.low[:_STEM_BYTES], prefix_end(self.digit)
        if span.high is not None:
            high = self.digit + span.high[:_STEM_BYTES]
            high = prefix_end(high) if len(span.high) > _STEM_BYTES else high
        entries = source.between(INDEX, low, high, descending=span.reverse)
        for stem, group in groupby(entries, key=lambda entry: entry[0][1 : 1 + _STEM_BYTES]):
            if len(stem) < _STEM_BYTES:
                yield stem, next(group)[1]
            else:  # The index orders these by hash, and only their rows hold them in full.
                keyed = ((_read_row(source, row)[0], row) for _, row in group)
                wanted = (entry for entry in keyed if span.holds(entry[0]))
                yield from sorted(wanted, reverse=span.reverse)


def _read_row(source: Source, row: bytes) -> tuple[bytes, bytes]:
    if (stored := source.get(VALUE_LOG, row)) is not None:
        key, value = decode_change(stored)
        if value is not None:
            return key, value
    raise DamagedStoreError(source.path, "a key's value is missing")
