"""What each block's transactions did, found by height, by transaction hash or by tag.

A tag is one attribute of an event, as `type.key=value`.

Records can be made again from the blocks, so they wait in memory until `flush`. The three indexes
(successes, failures, tags) follow from them, and are written later still: see `postings`. A
transaction is indexed by the start of its hash alone, and each match is confirmed in the record.

Pruning deletes records at once. Reads skip the postings left behind. For each posting pruned, a few
rows of its index are examined, and deleted if they are stale.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from hashlib import sha256
from heapq import merge
from itertools import groupby, islice, product, repeat
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple, Self

from msgspec import Struct, msgpack

from ledger.primitives.list_tree import HASH_BYTES
from storage.database.tables import LABELS, Copier, Tables
from storage.database.transactions import View
from storage.errors import DamagedStoreError, StoreError
from storage.postings import LOCATION, SHARDS, Location, Postings

RECEIPTS_VERSION = 1

#: Records that wait in memory are flushed once they come to this much.
MAX_UNFLUSHED_BYTES = 8 * 1024 * 1024
#: One shard of the indexes is swept for this many postings.
SWEEP_POSTINGS = 12_000
#: What one call of `prune` may delete, unless a single block has more.
PRUNE_POSTINGS = 20_000
#: Reading a record costs about as much as this many postings, so it counts as that against both.
POSTINGS_PER_RECORD = 20

_ROWS_PURGED_PER_POSTING = 3
_HASH_TOKEN_BYTES = 8
_TAG_TOKEN_BYTES = 16
_HEIGHT_BYTES = 8
#: Above any position in a block, and its successor still fits a packed location.
_MAX_POSITION = 1 << 31

_RECORDS = "records"
_INDEXES = ("successes", "failures", "terms")  # the last is of the tags
_SWEPT_KEY = b"swept"

# A record is three adjacent rows, so that a reader pays only for the part that it needs.
_HASHES, _INDEXED, _CONTENT = _PARTS = range(3)
_decode_indexed = msgpack.Decoder(tuple[tuple[int, ...], list[tuple[str, int]]]).decode
_decode_content = msgpack.Decoder(tuple[bytes, bytes]).decode


class BlockRecord(Struct, frozen=True):
    """`tx_hashes` are concatenated. `failed` and `tags` name transactions by position."""

    height: int
    header: bytes
    tx_hashes: bytes
    failed: tuple[int, ...]
    tags: list[tuple[str, int]]
    body: bytes


class _NewPostings(NamedTuple):
    """A block's postings for one index."""

    tokens: list[bytes]
    locations: list[bytes]

    def pairs(self) -> Iterator[tuple[bytes, bytes]]:
        return zip(self.tokens, self.locations, strict=True)


class ReceiptLog:
    """A missing store is created, unless `readonly` is set."""

    def __init__(self, directory: Path, *, readonly: bool = False) -> None:
        self._tables = Tables(
            directory,
            kind="receipts",
            version=RECEIPTS_VERSION,
            tables=(_RECORDS, *_INDEXES),
            create=not readonly,
            readonly=readonly,
        )
        self._indexes = [Postings(self._tables, table) for table in _INDEXES]
        self._successes, self._failures, self._tags = self._indexes
        #: On disk, shard i of the indexes covers the heights below `_swept_heights[i]`.
        self._swept_heights = [0] * SHARDS
        self._postings_since_sweep = 0
        self._unflushed: dict[bytes, bytes] = {}
        self._unflushed_bytes = 0
        self._cached_hashes: tuple[int, bytes] | None = None
        try:
            with self._tables.view() as view:
                self.first_height = _edge_height(view, descending=False)
                self.last_height = _edge_height(view, descending=True)
                self._index_unswept(view)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def append(self, record: BlockRecord) -> None:
        """Add the next record. The first may have any height."""
        height = record.height
        if self.last_height is not None and height != self.last_height + 1:
            raise StoreError(f"the receipts end at height {self.last_height}; {height} is not next")
        postings = _postings(height, record.tx_hashes, record.failed, record.tags)
        # First, so that an error always means that the record was not added.
        if self._unflushed_bytes >= MAX_UNFLUSHED_BYTES:
            self.flush()
        indexed = msgpack.encode((record.failed, record.tags))
        rows = record.tx_hashes, indexed, msgpack.encode((record.header, record.body))
        self._unflushed.update(zip(_keys(height), rows, strict=True))
        self._unflushed_bytes += sum(map(len, rows))
        if self.first_height is None:
            self.first_height = height
        self.last_height = height
        for index, new in zip(self._indexes, postings, strict=True):
            index.add(new.pairs())
        self._postings_since_sweep += _weight(postings)

    def flush(self) -> None:
        """Put every record on disk, in one commit with the sweeps that are due."""
        if not self._unflushed:
            return
        swept_heights = list(self._swept_heights)
        due = min(self._postings_since_sweep // SWEEP_POSTINGS, SHARDS)
        shards = sorted(range(SHARDS), key=swept_heights.__getitem__)[:due]
        with self._tables.writer() as writer:
            writer.put(_RECORDS, list(self._unflushed), list(self._unflushed.values()), append=True)
            for index, shard in product(self._indexes, shards):
                index.sweep(writer, shard)
                swept_heights[shard] = self._heights().stop
            if shards:
                writer.update(LABELS, {_SWEPT_KEY: msgpack.encode(swept_heights)})
        self._unflushed, self._unflushed_bytes = {}, 0
        self._swept_heights = swept_heights
        self._postings_since_sweep %= SWEEP_POSTINGS
        for index, shard in product(self._indexes, shards):
            index.forget(shard)

    def record(self, height: int) -> BlockRecord | None:
        if height not in self._heights():
            return None
        with self._tables.view() as view:
            hashes, indexed, content = (self._part(view, height, part) for part in _PARTS)
        header, body = _decode_content(content)
        return BlockRecord(height, header, hashes, *_decode_indexed(indexed), body)

    def locate(self, tx_hash: bytes) -> Location | None:
        """Where the transaction first succeeded or, if it never did, where it last failed."""
        if len(tx_hash) != HASH_BYTES:
            return None
        success = self._confirmed(self._successes, tx_hash, descending=False)
        return success or self._confirmed(self._failures, tx_hash, descending=True)

    def succeeded(self, tx_hashes: Sequence[bytes]) -> list[Location | None]:
        """Where each transaction first succeeded."""
        tokens = [tx_hash[:_HASH_TOKEN_BYTES] for tx_hash in tx_hashes]
        present = self._successes.present(tokens)
        kept = self._kept_locations()
        candidates = sorted(  # by block, so that each block's hashes are read once
            (next(self._successes.find(token, *kept, descending=False), (0, 0)), at)
            for at, token in enumerate(tokens)
            if token in present
        )
        found: list[Location | None] = [None] * len(tokens)
        for _, at in candidates:
            found[at] = self._confirmed(self._successes, tx_hashes[at], descending=False)
        return found

    def search(
        self, tags: Sequence[str], *, after: Location | None, descending: bool, limit: int
    ) -> list[Location]:
        """Transactions with any of `tags`, from just past `after` in the direction asked."""
        low, high = self._kept_locations()
        if after is not None:
            height, position = after[0], min(max(after[1], -1), _MAX_POSITION)
            if descending:
                high = min(high, (height, max(position, 0)))
            else:
                low = max(low, (height, position + 1))
        if low >= high:
            return []
        found = [self._tags.find(_token(t), low, high, descending=descending) for t in tags]
        distinct = groupby(merge(*found, reverse=descending))
        return [location for location, _ in islice(distinct, limit)]

    def match(
        self, tags: Sequence[str], low: Location, high: Location, *, descending: bool, limit: int
    ) -> tuple[list[Location], Location | None]:
        """Transactions with all of `tags` and `low <= location < high`, from one end.

        It examines about `limit` index entries. If more remain, it also returns the last location
        examined, from which the caller can resume.
        """
        kept_low, kept_high = self._kept_locations()
        low, high = max(low, kept_low), min(high, kept_high)
        if low >= high:
            return [], None
        if not tags:
            places = list(islice(self._places(low, high, descending), limit))
            return [at for at, held in places if held], places[-1][0] if len(
                places
            ) == limit else None
        tokens, limit = map(_token, tags), max(limit // len(tags), 1)
        runs = {
            token: list(islice(self._tags.find(token, low, high, descending=descending), limit))
            for token in tokens
        }
        # The rarest tag is the one whose run is cut short, or else reaches furthest.
        found, last = min(runs.values(), key=len), None
        if len(found) == limit:
            found = (min if descending else max)(runs.values(), key=itemgetter(-1))
            last = found[-1]
        for token, run in runs.items():
            seen = set(run)
            found = [at for at in found if at in seen or self._tags.has(token, at)]
        return found, last

    def prune(self, before_height: int) -> bool:
        """Delete some records below `before_height`, but never the last. Return True when done."""
        kept = self._heights()
        doomed = range(kept.start, min(before_height, kept.stop - 1))
        if not doomed:
            return True
        self.flush()
        counts, weight = [0] * len(self._indexes), 0
        with self._tables.writer() as writer:
            for height in doomed:
                postings = _stored_postings(writer, height)
                counts = [n + len(new.tokens) for n, new in zip(counts, postings, strict=True)]
                writer.delete(_RECORDS, _keys(height))
                weight += _weight(postings)
                if weight >= PRUNE_POSTINGS:
                    break
            for index, count in zip(self._indexes, counts, strict=True):
                index.purge(writer, height + 1, count * _ROWS_PURGED_PER_POSTING)
        self.first_height = height + 1
        return self.first_height == doomed.stop

    def audit(self) -> None:
        """Read everything, and raise `DamagedStoreError` if any of it is altered or lost."""
        self._tables.audit()

    def frozen(self) -> AbstractContextManager[Copier]:
        """Pin the flushed records for copying. Opened read-only, this works beside a node."""
        return self._tables.frozen()

    def close(self) -> None:
        try:
            self.flush()
        finally:
            self._tables.close()

    def _part(self, source: Tables | View, height: int, part: int) -> bytes:
        waiting = self._unflushed.get(_keys(height)[part])
        return _stored_part(source, height, part) if waiting is None else waiting

    def _heights(self) -> range:
        if self.first_height is None or self.last_height is None:
            return range(0)
        return range(self.first_height, self.last_height + 1)

    def _kept_locations(self) -> tuple[Location, Location]:
        kept = self._heights()
        return (kept.start, 0), (kept.stop, 0)

    def _places(
        self, low: Location, high: Location, descending: bool
    ) -> Iterator[tuple[Location, bool]]:
        """Each place, and whether it holds a transaction. An empty block counts as one place."""
        order = slice(None, None, -1 if descending else 1)
        for height in range(low[0], high[0] + bool(high[1]))[order]:
            count = len(self._part(self._tables, height, _HASHES)) // HASH_BYTES
            part = slice(low[1] if height == low[0] else 0, high[1] if height == high[0] else None)
            for position in range(max(count, 1))[part][order]:
                yield (height, position), position < count

    def _confirmed(self, index: Postings, tx_hash: bytes, *, descending: bool) -> Location | None:
        token = tx_hash[:_HASH_TOKEN_BYTES]
        for height, position in index.find(token, *self._kept_locations(), descending=descending):
            if self._cached_hashes is None or self._cached_hashes[0] != height:
                self._cached_hashes = height, self._part(self._tables, height, _HASHES)
            if self._cached_hashes[1].startswith(tx_hash, position * HASH_BYTES):
                return height, position
        return None

    def _index_unswept(self, view: View) -> None:
        if (stored := view.get(LABELS, _SWEPT_KEY)) is not None:
            self._swept_heights = msgpack.decode(stored, type=list[int])
        swept = self._swept_heights
        kept = self._heights()
        for height in range(max(kept.start, min(swept)), kept.stop):
            postings = _stored_postings(view, height)
            for index, new in zip(self._indexes, postings, strict=True):
                index.add(
                    (token, at) for token, at in new.pairs() if swept[token[0] >> 4] <= height
                )
            if height >= max(swept):
                self._postings_since_sweep += _weight(postings)


def _postings(
    height: int, tx_hashes: bytes, failed: Sequence[int], tags: Sequence[tuple[str, int]]
) -> list[_NewPostings]:
    """A block's postings for each of `_INDEXES`."""
    starts = range(0, len(tx_hashes), HASH_BYTES)
    tokens = [tx_hashes[start : start + _HASH_TOKEN_BYTES] for start in starts]
    locations = list(map(LOCATION.pack, repeat(height), range(len(tokens))))

    def hashes_at(positions: list[int]) -> _NewPostings:
        return _NewPostings([tokens[at] for at in positions], [locations[at] for at in positions])

    successes = _NewPostings(tokens, locations)
    if failed:
        successes = hashes_at(sorted(set(range(len(tokens))).difference(failed)))
    tagged = sorted(dict.fromkeys(tags), key=itemgetter(1))
    tag_tokens = {tag: _token(tag) for tag in {tag for tag, _ in tagged}}
    mentions = _NewPostings(
        [tag_tokens[tag] for tag, _ in tagged], [LOCATION.pack(height, at) for _, at in tagged]
    )
    return [successes, hashes_at(sorted(set(failed))), mentions]


def _stored_postings(view: View, height: int) -> list[_NewPostings]:
    failed, tags = _decode_indexed(_stored_part(view, height, _INDEXED))
    return _postings(height, _stored_part(view, height, _HASHES), failed, tags)


def _weight(postings: list[_NewPostings]) -> int:
    return POSTINGS_PER_RECORD + sum(len(new.tokens) for new in postings)


def _token(tag: str) -> bytes:
    return sha256(tag.encode(errors="surrogatepass")).digest()[:_TAG_TOKEN_BYTES]


def _keys(height: int) -> list[bytes]:
    return [height.to_bytes(_HEIGHT_BYTES) + bytes([part]) for part in _PARTS]


def _stored_part(source: Tables | View, height: int, part: int) -> bytes:
    stored = source.get(_RECORDS, _keys(height)[part])
    if stored is None:
        raise DamagedStoreError(source.path, f"the receipts of height {height} are missing")
    return stored


def _edge_height(view: View, *, descending: bool) -> int | None:
    row = next(view.between(_RECORDS, descending=descending), None)
    return None if row is None else int.from_bytes(row[0][:_HEIGHT_BYTES])
