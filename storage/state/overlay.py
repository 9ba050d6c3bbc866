"""Changes held in memory above older data, which can be scanned in order.

Writers use the plain dict, and pay nothing for the order. A scan sorts in the keys that were added
since the last one, which the dict keeps at its end.
"""

from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator
from heapq import merge
from itertools import groupby, islice
from operator import itemgetter
from typing import TypeVar

from storage.state.span import Span

T = TypeVar("T")

#: Past this many new keys, sorting everything is cheaper than inserting each.
_MAX_INSERTIONS = 64


class Overlay:
    """None in `changes` marks a deleted key. No key may be taken out of it."""

    def __init__(self) -> None:
        self.changes: dict[bytes, bytes | None] = {}
        self._sorted_keys: list[bytes] = []

    def scan(self, span: Span) -> Iterator[tuple[bytes, bytes | None]]:
        """The overlay must not change until the scan ends."""
        keys = self._sort()
        end = len(keys) if span.high is None else bisect_left(keys, span.high)
        places = range(bisect_left(keys, span.low), end)
        for place in reversed(places) if span.reverse else places:
            key = keys[place]
            yield key, self.changes[key]

    def _sort(self) -> list[bytes]:
        new_count = len(self.changes) - len(self._sorted_keys)
        new_keys = list(islice(reversed(self.changes), new_count))
        if new_count > _MAX_INSERTIONS:
            self._sorted_keys = sorted(self._sorted_keys + new_keys)
        else:
            for key in reversed(new_keys):  # Oldest first, so that an interruption does no harm.
                insort(self._sorted_keys, key)
        return self._sorted_keys


class StableScan(Iterator[tuple[bytes, bytes | None]]):
    """A scan of an overlay that may change. What is unread is copied only if it does."""

    def __init__(self, overlay: Overlay, span: Span) -> None:
        self._items = overlay.scan(span)

    def __next__(self) -> tuple[bytes, bytes | None]:
        return next(self._items)

    def prepare_for_change(self) -> None:
        self._items = iter(list(self._items))


def flatten(*layers: Iterable[tuple[bytes, T | None]], reverse: bool) -> Iterator[tuple[bytes, T]]:
    """Merge sorted layers, newest first. A key's newest value counts, and None hides it."""
    by_key = itemgetter(0)
    for key, versions in groupby(merge(*layers, key=by_key, reverse=reverse), by_key):
        _, value = next(versions)
        if value is not None:
            yield key, value
