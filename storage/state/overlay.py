"""Changes held in memory above older data, which can be scanned in order.

A write only sets a key in a plain dict. A scan first sorts the keys that were added since the last
scan, which are the dict's last.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator
from itertools import islice

from storage.state.span import Span

#: Past this many new keys, sorting everything is cheaper than inserting each.
_MAX_INSERTIONS = 64


class Overlay:
    """To delete a key, set it to None in `changes`. Never remove a key from that dict."""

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
    """A scan that survives writes, if the writer first calls `prepare_for_change`."""

    def __init__(self, overlay: Overlay, span: Span) -> None:
        self._items = overlay.scan(span)

    def __next__(self) -> tuple[bytes, bytes | None]:
        return next(self._items)

    def prepare_for_change(self) -> None:
        self._items = iter(list(self._items))
