"""Holds a replica's writes until they are on disk, and the actions that wait for them."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from operator import itemgetter

import msgspec

from consensus.chain.store import Store, Write
from consensus.limits import MAX_DEFERRED_WRITES

Action = Callable[[], object]
Value = bytes | msgspec.Struct | None
StagedWrite = tuple[str, bytes, Value]
"""A large value stays a record, so that whoever writes it bears the cost of encoding it."""


def encoded(writes: Iterable[StagedWrite]) -> Iterator[Write]:
    return ((table, key, _encode(value)) for table, key, value in writes)


class StagedStore:
    """A view of a store that includes the writes that are not on disk yet.

    One sync runs at a time. A row moves from `_staged` to `_syncing` to the disk, and leaves each
    place only when it is in the next. `get` looks in that order, so another thread may call it.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._staged: dict[tuple[str, bytes], Value] = {}
        self._syncing: dict[tuple[str, bytes], Value] = {}
        self._after_staged: list[Action] = []
        self._after_syncing: list[Action] = []
        self._urgent = False

    def get(self, table: str, key: bytes) -> bytes | None:
        row = (table, key)
        if row in (rows := self._staged) or row in (rows := self._syncing):
            return _encode(rows[row])
        return self._store.get(table, key)

    def scan(
        self, table: str, start: bytes = b"", *, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        rows = self._syncing | self._staged
        keys = [key for name, key in rows if name == table and (reverse or key >= start)]
        staged = [(key, _encode(rows[table, key])) for key in sorted(keys, reverse=reverse)]
        stored = self._store.scan(table, start, reverse=reverse)
        merged = heapq.merge(staged, stored, key=itemgetter(0), reverse=reverse)
        for key, versions in groupby(merged, key=itemgetter(0)):
            if (value := next(versions)[1]) is not None:
                yield key, value

    def stage(self, write: StagedWrite) -> None:
        self.defer(write)
        self._urgent = True

    def defer(self, write: StagedWrite, then: Action | None = None) -> None:
        """Stage a write without asking for a sync. It reaches the disk with the next one."""
        table, key, value = write
        self._staged[table, key] = value
        if then:
            self._after_staged.append(then)

    def hurry(self) -> None:
        """Ask for a sync if an action is waiting for a deferred write."""
        self._urgent = self._urgent or bool(self._after_staged)

    def when_synced(self, action: Action) -> None:
        """Run the action once every write so far is on disk, not counting deferred ones."""
        if self._urgent:
            self._after_staged.append(action)
        elif self._syncing:
            self._after_syncing.append(action)
        else:
            action()

    def take(self) -> list[StagedWrite]:
        """Return the writes of the next sync, if one is due and the last has ended."""
        if self._syncing or not (self._urgent or len(self._staged) >= MAX_DEFERRED_WRITES):
            return []
        self._syncing, self._after_syncing = self._staged, self._after_staged
        self._staged, self._after_staged, self._urgent = {}, [], False
        return [(table, key, value) for (table, key), value in self._syncing.items()]

    def synced(self) -> None:
        """Record that the writes from the last `take` are on disk, and run what waited for them."""
        actions, self._after_syncing, self._syncing = self._after_syncing, [], {}
        for action in actions:
            action()


def _encode(value: Value) -> bytes | None:
    return msgspec.msgpack.encode(value) if isinstance(value, msgspec.Struct) else value
