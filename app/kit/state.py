"""The key-value state as an application's author sees it.

Writes gather as changes, and reach the store only once the author's code has returned. So undoing
them is forgetting them, and no exception in that code can leave the store half changed.
"""

import json
from collections.abc import Iterator
from heapq import merge
from operator import itemgetter
from typing import Any

from app.kit.limits import MAX_WRITES_PER_TX, MAX_WRITTEN_BYTES_PER_TX
from app.kit.values import as_bytes, canonical_json, decimal
from ledger.primitives.codes import Code, Refused
from ledger.primitives.state_key import MAX_KEY_BYTES
from storage.state.authenticated import MAX_VALUE_BYTES, AuthenticatedState
from storage.state.span import Span

#: About twice the frames that the store needs.
_GET_FRAMES = 20
_SCAN_FRAMES = 48


class State:
    """Bytes by key, in key order. A `str` key or value stands for its UTF-8."""

    def __init__(self, store: AuthenticatedState) -> None:
        self._store = store
        self._writes: dict[bytes, bytes | None] = {}
        self._written_bytes = 0
        self._is_limited = True
        self._reserved_prefixes: tuple[bytes, ...] = ()
        #: Kept so that the node halts even if the author's code catches it.
        self._store_failure: BaseException | None = None

    def get(self, key: bytes | str) -> bytes | None:
        """Return the value, or None if there is none."""
        if type(key) is not bytes:
            key = as_bytes(key, "a key")
        if key in self._writes:
            return self._writes[key]
        _require_room_for_the_store(_GET_FRAMES)
        try:
            return self._store.get(key) if 0 < len(key) <= MAX_KEY_BYTES else None
        except BaseException as error:
            self._store_failure = error
            raise

    def set(self, key: bytes | str, value: bytes | str) -> None:
        if type(value) is not bytes:
            value = as_bytes(value, "a value")
        if len(value) > MAX_VALUE_BYTES:
            raise _over_limit(f"a value may have at most {MAX_VALUE_BYTES} bytes")
        self._write(key, value, len(value))

    def delete(self, key: bytes | str) -> None:
        """Remove a key, if it is there."""
        self._write(key, None, 0)

    def scan(
        self, prefix: bytes | str = b"", *, start: bytes | str | None = None, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        """Yield the keys that start with `prefix`, in order, with their values as of this call.

        It begins at the key `start`, or the next in its direction.
        """
        prefix = as_bytes(prefix, "a prefix")
        if len(prefix) > MAX_KEY_BYTES:
            return iter(())
        span = Span.of(prefix, None if start is None else as_bytes(start, "a key"), reverse)
        written = {
            key: value
            for key, value in self._writes.items()
            if key.startswith(prefix) and (start is None or span.holds(key))
        }
        stored = (item for item in self._scan_store(span) if item[0] not in written)
        added = [(key, value) for key, value in written.items() if value is not None]
        added.sort(reverse=reverse)
        return iter(merge(stored, added, key=itemgetter(0), reverse=reverse))

    def spend(self, gas: int) -> None:
        """Count work of your own against the application's budget, if it has one."""
        if type(gas) is not int or gas < 0:
            raise ValueError(f"gas is spent in whole numbers from 0 up, not {gas!r}")

    def __contains__(self, key: bytes | str) -> bool:
        return self.get(key) is not None

    def get_int(self, key: bytes | str, default: int = 0) -> int:
        value = self.get(key)
        return default if value is None else int(value)

    def set_int(self, key: bytes | str, number: int) -> None:
        """Store an integer as decimal digits."""
        value = decimal(number)
        self._write(key, value, len(value))

    def get_json(self, key: bytes | str, default: Any = None) -> Any:
        value = self.get(key)
        return default if value is None else json.loads(value)

    def set_json(self, key: bytes | str, value: Any) -> None:
        """Store dicts, lists, strings, integers, booleans and None. Floats are not allowed."""
        self.set(key, canonical_json(value))

    def _write(self, key: bytes | str, value: bytes | None, value_bytes: int) -> None:
        if type(key) is not bytes:
            key = as_bytes(key, "a key")
        if not 0 < len(key) <= MAX_KEY_BYTES:
            raise _over_limit(f"a key must have from 1 to {MAX_KEY_BYTES} bytes")
        if self._reserved_prefixes and key.startswith(self._reserved_prefixes):
            raise Refused("that part of the state is reserved")
        self._written_bytes += len(key) + value_bytes
        if self._written_bytes > MAX_WRITTEN_BYTES_PER_TX and self._is_limited:
            raise _over_limit(f"a transaction may write at most {MAX_WRITTEN_BYTES_PER_TX} bytes")
        if len(self._writes) >= MAX_WRITES_PER_TX and self._is_limited and key not in self._writes:
            raise _over_limit(f"a transaction may write at most {MAX_WRITES_PER_TX} keys")
        self._writes[key] = value

    def _scan_store(self, span: Span) -> Iterator[tuple[bytes, bytes]]:
        items = None
        while True:
            _require_room_for_the_store(_SCAN_FRAMES)
            try:
                items = items or self._store.scan(span)
                item = next(items, None)
            except BaseException as error:
                self._store_failure = error
                raise
            if item is None:
                return
            yield item


class UndoableState(State):
    """The side of the state that the kit uses: it decides what becomes of the writes."""

    def __init__(self, store: AuthenticatedState) -> None:
        super().__init__(store)
        self._settled: dict[bytes, bytes | None] | None = None

    def lift_limits(self) -> None:
        """Allow any number of writes until the next `take`."""
        self._is_limited = False

    def reserve(self, prefix: bytes) -> None:
        """Let only `set_reserved` write the keys that start with `prefix`."""
        self._reserved_prefixes += (prefix,)

    def set_reserved(self, key: bytes, value: bytes) -> None:
        self._writes[key] = value

    def settle(self) -> None:
        """Keep the writes so far even if the transaction is refused."""
        self._settled = self._writes.copy()

    def undo(self) -> None:
        """Forget the writes since `settle`, or all if it was not called."""
        self._writes = dict(self._settled or {})

    def forgive(self, harmless: tuple[type[BaseException], ...]) -> None:
        """Forget an exception that was raised inside the store but is no failure of the store."""
        if isinstance(self._store_failure, harmless):
            self._store_failure = None

    def take(self) -> dict[bytes, bytes | None]:
        """Return the writes and start afresh, or raise a failure that the author caught."""
        if self._store_failure is not None:
            raise self._store_failure
        writes, self._writes = self._writes, {}
        self._settled = None
        self._written_bytes = 0
        self._is_limited = True
        return writes


def _require_room_for_the_store(frames: int) -> None:
    """Raise RecursionError now or not at all. Inside the store it would depend on whether a key is
    in memory or on disk, which differs between nodes."""
    if frames:
        _require_room_for_the_store(frames - 1)


def _over_limit(log: str) -> Refused:
    return Refused(log, Code.OVER_LIMIT)
