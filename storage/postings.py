"""An index from random tokens to the places in the chain where they occur, written behind.

A posting is a key with no value: a token of fixed length, then a location. New postings wait in
memory, in one of 16 shards by their token's first digit. The owner sweeps one shard at a time, so
that many postings share each page written, and adds the unswept ones again after a restart.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat

from storage.tables import LABELS, Tables
from storage.transactions import Writer

SHARDS = 16
LOCATION_BYTES = 10

_POSITION_BITS = 32
_MAX_LOCATION = (1 << 8 * LOCATION_BYTES) - 1

#: A block's height and a transaction's position in it.
Location = tuple[int, int]


def location_number(height: int, position: int) -> int:
    return height << _POSITION_BITS | position


def split_location(number: int) -> Location:
    return divmod(number, 1 << _POSITION_BITS)


class Postings:
    """Locations are numbers from `location_number`, and must be added in ascending order."""

    def __init__(self, tables: Tables, table: str) -> None:
        self._tables = tables
        self._table = table
        self._unswept: list[defaultdict[bytes, bytearray]] = [
            defaultdict(bytearray) for _ in range(SHARDS)
        ]

    def add(self, postings: Iterable[tuple[bytes, int]]) -> None:
        unswept = self._unswept
        for token, location in postings:
            unswept[token[0] >> 4][token] += location.to_bytes(LOCATION_BYTES)

    def present(self, tokens: list[bytes]) -> set[bytes]:
        """Those of `tokens` that have a posting."""
        unswept = self._unswept
        with self._tables.view() as view:
            found = set(view.present_prefixes(self._table, sorted(tokens)))
        found.update([token for token in tokens if token in unswept[token[0] >> 4]])
        return found

    def find(self, token: bytes, low: int, high: int, *, descending: bool) -> Iterator[int]:
        """The token's locations with `low <= location < high`."""
        low_key, high_key = (token + _clamped(bound) for bound in (low, high))
        rows = self._tables.between(self._table, low_key, high_key, descending=descending)
        swept = (int.from_bytes(key[-LOCATION_BYTES:]) for key, _ in rows)
        unswept = self._find_unswept(token, low, high, descending=descending)
        return chain(unswept, swept) if descending else chain(swept, unswept)

    def sweep(self, writer: Writer, shard: int) -> None:
        """Write a shard's postings. Call `forget` once they are on disk."""
        keys = [
            token + locations[start : start + LOCATION_BYTES]
            for token, locations in self._unswept[shard].items()
            for start in range(0, len(locations), LOCATION_BYTES)
        ]
        keys.sort()
        writer.put(self._table, zip(keys, repeat(b"")))

    def forget(self, shard: int) -> None:
        self._unswept[shard].clear()

    def purge(self, writer: Writer, below: int, row_count: int) -> None:
        """Look at the next `row_count` postings, going round, and delete those under `below`."""
        if not row_count:
            return
        bookmark = f"purged {self._table}".encode()
        start = writer.get(LABELS, bookmark) or b""
        keys = [key for key, _ in islice(writer.between(self._table, start), row_count)]
        floor = _clamped(below)
        writer.delete(self._table, [key for key in keys if key[-LOCATION_BYTES:] < floor])
        writer.put(LABELS, [(bookmark, keys[-1] + b"\0" if len(keys) == row_count else b"")])

    def _find_unswept(
        self, token: bytes, low: int, high: int, *, descending: bool
    ) -> Iterator[int]:
        locations = self._unswept[token[0] >> 4].get(token, b"")

        def location_at(start: int) -> int:
            return int.from_bytes(locations[start : start + LOCATION_BYTES])

        starts = range(0, len(locations), LOCATION_BYTES)
        first, end = (bisect_left(starts, bound, key=location_at) for bound in (low, high))
        return map(location_at, starts[first:end][:: -1 if descending else 1])


def _clamped(location: int) -> bytes:
    return min(max(location, 0), _MAX_LOCATION).to_bytes(LOCATION_BYTES)
