"""An inverted index from hashes to the transactions that have them, written to disk in bulk.

A posting is a key with no value: a token (a truncated hash), then a location. New postings wait in
memory, in one of 16 shards by their token's first digit. The caller writes, or *sweeps*, one shard
at a time, so that many postings share each page. After a restart it adds the unswept ones again.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from struct import Struct

from storage.database.tables import LABELS, Tables
from storage.database.transactions import Writer

SHARDS = 16

#: A block's height and a transaction's position in it.
Location = tuple[int, int]

#: Packed locations sort as the locations do.
LOCATION = Struct(">QI")


class Postings:
    def __init__(self, tables: Tables, table: str) -> None:
        self._tables = tables
        self._table = table
        #: Each token's locations, concatenated.
        self._unswept: list[dict[bytes, bytes | bytearray]] = [{} for _ in range(SHARDS)]

    def add(self, postings: Iterable[tuple[bytes, bytes]]) -> None:
        """Add tokens with their packed locations, which must ascend from call to call too."""
        for token, location in postings:
            shard = self._unswept[token[0] >> 4]
            if token not in shard:
                shard[token] = location  # Most tokens occur once, and bytes are the lighter.
            elif isinstance(earlier := shard[token], bytearray):
                earlier += location
            else:
                shard[token] = bytearray(earlier + location)

    def present(self, tokens: list[bytes]) -> set[bytes]:
        """Those of `tokens` that have a posting."""
        unswept = self._unswept
        with self._tables.view() as view:
            found = set(view.present_prefixes(self._table, sorted(tokens)))
        found.update([token for token in tokens if token in unswept[token[0] >> 4]])
        return found

    def has(self, token: bytes, at: Location) -> bool:
        return any(self.find(token, at, (at[0], at[1] + 1), descending=False))

    def find(
        self, token: bytes, low: Location, high: Location, *, descending: bool
    ) -> Iterator[Location]:
        """The token's locations with `low <= location < high`."""
        low_key, high_key = token + LOCATION.pack(*low), token + LOCATION.pack(*high)
        rows = self._tables.between(self._table, low_key, high_key, descending=descending)
        swept = (LOCATION.unpack_from(key, len(token)) for key, _ in rows)

        packed = self._unswept[token[0] >> 4].get(token, b"")
        location_at = partial(LOCATION.unpack_from, packed)
        starts = range(0, len(packed), LOCATION.size)
        first, end = (bisect_left(starts, bound, key=location_at) for bound in (low, high))
        if descending:
            return chain(map(location_at, reversed(starts[first:end])), swept)
        return chain(swept, map(location_at, starts[first:end]))

    def sweep(self, writer: Writer, shard: int) -> None:
        """Write a shard's postings. Call `forget` once they are on disk."""
        size = LOCATION.size
        keys = []
        for token, packed in self._unswept[shard].items():
            if len(packed) == size:
                keys.append(token + packed)
            else:
                keys += [token + packed[at : at + size] for at in range(0, len(packed), size)]
        keys.sort()
        writer.put(self._table, keys, [b""] * len(keys))

    def forget(self, shard: int) -> None:
        self._unswept[shard].clear()

    def purge(self, writer: Writer, before_height: int, row_count: int) -> None:
        """Delete the pruned ones among the next `row_count` postings, resuming at a bookmark."""
        if not row_count:
            return
        bookmark = f"purged {self._table}".encode()
        start = writer.get(LABELS, bookmark) or b""
        keys = [key for key, _ in islice(writer.between(self._table, start), row_count)]
        floor = LOCATION.pack(before_height, 0)
        writer.delete(self._table, [key for key in keys if key[-LOCATION.size :] < floor])
        writer.update(LABELS, {bookmark: keys[-1] + b"\0" if len(keys) == row_count else None})
