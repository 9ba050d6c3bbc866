"""The tables that a validator keeps, and the writes that it has not handed to its driver yet.

| table        | key                    | value                                         |
|--------------|------------------------|-----------------------------------------------|
| decisions    | height                 | the manifest and its commit certificate       |
| blocks       | height                 | its batches' keys, once all of them are here  |
| batches      | origin, number, digest | the batch, committed or not                   |
| acknowledged | origin, number, digest | the origin's signature, until it is executed  |
| headers      | height                 | the certified header                          |
| journal      | slot, sequence         | what was said in the open slot                |
| evidence     | validator, slot, kind  | two conflicting signed statements             |
| marks        | name                   | a few single facts                            |

Numbers in keys are big-endian, so that new keys land at the end of a table, or of an origin's run.
"""

import heapq
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from typing import Protocol, TypeVar

import msgspec

from consensus.limits import MAX_DEFERRED_WRITES

ARCHIVE_VERSION = 1

DECISIONS = "decisions"
BLOCKS = "blocks"
BATCHES = "batches"
ACKNOWLEDGED = "acknowledged"
HEADERS = "headers"
JOURNAL = "journal"
EVIDENCE = "evidence"
MARKS = "marks"
TABLES = (DECISIONS, BLOCKS, BATCHES, ACKNOWLEDGED, HEADERS, JOURNAL, EVIDENCE, MARKS)

FIRST_HEIGHT_MARK = b"first_height"
SETTLED_HEIGHT_MARK = b"settled_height"
STANDING_MARK = b"standing"
REBATCHED_MARK = b"rebatched/"  # and the key of an own batch that lost its number in a recovery

Write = tuple[str, bytes, bytes | None]
"""A table, a key, and the new value or None to delete it."""

Stored = TypeVar("Stored")


class Store(Protocol):
    def get(self, table: str, key: bytes) -> bytes | None: ...

    def scan(
        self, table: str, start: bytes = b"", *, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        """Keys from `start` upwards; in reverse, from the last key down, ignoring `start`."""


def height_key(height: int) -> bytes:
    return height.to_bytes(8, "big")


def height_of(key: bytes) -> int:
    return int.from_bytes(key[:8], "big")


def put(table: str, key: bytes, value: object) -> Write:
    return (table, key, msgspec.msgpack.encode(value))


def delete(table: str, key: bytes) -> Write:
    return (table, key, None)


def read(store: Store, table: str, key: bytes, kind: type[Stored]) -> Stored | None:
    data = store.get(table, key)
    return None if data is None else msgspec.msgpack.decode(data, type=kind)


class StagedStore:
    """A store as it will be once the driver has committed what is staged."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._staged: dict[tuple[str, bytes], bytes | None] = {}
        self._urgent = False

    def get(self, table: str, key: bytes) -> bytes | None:
        if (table, key) in self._staged:
            return self._staged[table, key]
        return self._store.get(table, key)

    def scan(
        self, table: str, start: bytes = b"", *, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        keys = [key for name, key in self._staged if name == table and (reverse or key >= start)]
        staged = [(key, self._staged[table, key]) for key in sorted(keys, reverse=reverse)]
        stored = self._store.scan(table, start, reverse=reverse)
        merged = heapq.merge(staged, stored, key=itemgetter(0), reverse=reverse)
        for key, versions in groupby(merged, key=itemgetter(0)):
            if (value := next(versions)[1]) is not None:
                yield key, value

    def stage(self, write: Write) -> None:
        self.defer(write)
        self._urgent = True

    def defer(self, write: Write) -> None:
        """Stage a write that is not worth a sync of its own: it leaves with the next that is."""
        table, key, value = write
        self._staged[table, key] = value

    def take(self) -> list[Write]:
        if not self._urgent and len(self._staged) < MAX_DEFERRED_WRITES:
            return []
        staged, self._staged, self._urgent = self._staged, {}, False
        return [(table, key, value) for (table, key), value in staged.items()]
