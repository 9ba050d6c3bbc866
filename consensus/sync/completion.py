"""Completes decided blocks, by finding every batch that their manifests name.

From each new tip, digests lead back to the number committed before. Nearly always those batches
came by gossip already. The rest are fetched from any peer, and need no signature: a batch is wanted
by its digest. None of this holds up the next slot.
"""

from collections import deque
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Annotated

import msgspec

from consensus.chain.batch import Batch, batch_key, position_of
from consensus.chain.manifest import Manifest, as_parent, new_tips
from consensus.chain.store import BATCHES, BLOCKS, height_key, put
from consensus.gossip.fetch import Fetcher, Reply
from consensus.gossip.pool import Pool
from consensus.limits import MAX_OPEN_BLOCKS, MAX_PAGE_ITEMS, MAX_REPLY_ITEMS, WINDOW
from consensus.message import BulkMessage
from consensus.runtime import Runtime
from consensus.validators.committee import Count, Digest, Index, Record

GOSSIP_DELTAS = 1  # before fetching, since a fresh block's batches are probably on their way


class BatchRange(Record, frozen=True):
    """A batch and its predecessors, down to but not including number `floor`."""

    origin: Index
    number: Count
    digest: Digest
    floor: Count

    @property
    def key(self) -> bytes:
        return batch_key(self.origin, self.number, self.digest)

    def before(self, batch: Batch) -> "BatchRange":
        return BatchRange(self.origin, self.number - 1, batch.previous, self.floor)


class FetchBatches(BulkMessage, frozen=True, tag=53):
    runs: Annotated[tuple[BatchRange, ...], msgspec.Meta(max_length=MAX_REPLY_ITEMS)]


class Batches(Reply, frozen=True, tag=54):
    batches: Annotated[tuple[Batch, ...], msgspec.Meta(max_length=MAX_REPLY_ITEMS)]


@dataclass(slots=True)
class _OpenBlock:
    manifest: Manifest
    fetch_from_ms: float
    found: list[bytes] = field(default_factory=list)  # batch keys
    missing: dict[int, BatchRange] = field(default_factory=dict)  # by origin


class Completion:
    def __init__(self, runtime: Runtime, pool: Pool, decided_height: int) -> None:
        self._runtime = runtime
        self._pool = pool
        self.complete_height = runtime.archive.complete_height  # on disk
        self.fetcher = Fetcher(runtime)
        self._decided_height = decided_height
        self._last_opened = runtime.archive.manifest(self.complete_height)
        self._open: deque[_OpenBlock] = deque()
        self._wanted: dict[bytes, _OpenBlock] = {}  # by batch key
        self._advance()

    def add(self, manifest: Manifest) -> None:
        """Take the next decided manifest."""
        assert manifest.slot == self._decided_height + 1
        self._decided_height = manifest.slot
        if manifest.slot == self._last_opened.slot + 1 and len(self._open) < MAX_OPEN_BLOCKS:
            self._open_block(manifest)
        self._advance()

    def offer(self, batch: Batch) -> bool:
        """Keep the batch if a decided block lacks it, and say whether one did."""
        if not self._wanted or (block := self._wanted.pop(batch.tip.key, None)) is None:
            return False
        self._runtime.note_useful()
        self._runtime.store.stage((BATCHES, batch.tip.key, batch))
        block.found.append(batch.tip.key)
        self._follow(block, block.missing.pop(batch.origin).before(batch))
        self._advance()
        return True

    def receive(self, peer: int, reply: Batches) -> None:
        page = reply.batches[:MAX_PAGE_ITEMS]
        self.fetcher.receive(peer, reply, lambda: sum(map(self.offer, page)) > 0)

    def poll(self) -> float | None:
        if not self._open:
            return None
        fetch_from_ms = self._open[0].fetch_from_ms
        if len(self._open) <= WINDOW and not self._runtime.has_come(fetch_from_ms):
            return fetch_from_ms
        return self.fetcher.poll(self.fetcher.sources(self._open[0].manifest.slot), self._request)

    def _request(self) -> FetchBatches:
        runs = (run for block in self._open for run in block.missing.values())
        return FetchBatches(tuple(islice(runs, MAX_PAGE_ITEMS)))

    def _advance(self) -> None:
        while True:
            if self._open and not self._open[0].missing:
                self._complete(self._open.popleft())
            elif (
                self._last_opened.slot < self._decided_height and len(self._open) < MAX_OPEN_BLOCKS
            ):
                self._open_block(self._runtime.archive.manifest(self._last_opened.slot + 1))
            else:
                return

    def _open_block(self, manifest: Manifest) -> None:
        parent = as_parent(self._last_opened, self._runtime.lineage.at(manifest.slot))
        self._last_opened = manifest
        block = _OpenBlock(manifest, self._runtime.after(GOSSIP_DELTAS))
        self._open.append(block)
        for tip in new_tips(parent, manifest):
            floor = parent.tips[tip.origin].number
            self._follow(block, BatchRange(tip.origin, tip.number, tip.digest, floor))

    def _follow(self, block: _OpenBlock, run: BatchRange) -> None:
        while run.number > run.floor:
            if (batch := self._stored(run)) is None:
                block.missing[run.origin] = run
                self._wanted[run.key] = block
                return
            block.found.append(run.key)
            run = run.before(batch)

    def _stored(self, run: BatchRange) -> Batch | None:
        """Return the batch if this node has it, and store it if it was only in memory."""
        entry = self._pool.find(run.origin, run.number, run.digest)
        if entry is None:
            return self._runtime.archive.batch(run.key)
        if not entry.acknowledged:
            self._runtime.store.stage((BATCHES, run.key, entry.batch))
        return entry.batch

    def _complete(self, block: _OpenBlock) -> None:
        manifest = block.manifest
        keys = sorted(block.found, key=lambda k: (manifest.execution_order(position_of(k)[0]), k))
        self._runtime.store.stage(put(BLOCKS, height_key(manifest.slot), keys))
        self._runtime.store.when_synced(partial(self._note_complete, manifest.slot))

    def _note_complete(self, height: int) -> None:
        assert height == self.complete_height + 1
        self.complete_height = height
