"""Reads an executed block piece by piece, so that a large one costs little time or memory at once.

Transactions come from the archive, a batch at a time, and results from the application process.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Protocol, TypeVar

import msgspec

from app.interface import MAX_TX_BYTES
from consensus.chain.archive import Archive
from ledger.errors import PrunedError
from ledger.executor.messages import Describe, GetOutcomePart, Outcome, Reply, Request
from ledger.formats.payload import unpack_txs
from ledger.models import Block, Receipt, as_datetime
from ledger.node.core.views import committed_receipt
from ledger.node.net.fairness import give_way, in_pieces

Value = TypeVar("Value")


class LookUp(Protocol):
    """Runs a read of the archive, which may have to wait for the disk, off the event loop."""

    def __call__(self, read: Callable[[], Value]) -> Awaitable[Value]: ...


class Read(Protocol):
    def __call__(self, request: Request[Reply]) -> Awaitable[Reply]: ...


class BlockReader:
    """Raises `PrunedError` as soon as it finds a part of the block gone."""

    def __init__(
        self, archive: Archive, read: Read, look_up: LookUp, summary: Outcome, genesis_hash: bytes
    ) -> None:
        height = self._height = summary.header.height
        decision, keys = archive.decision(height), archive.batch_keys(height)
        if decision is None or keys is None:
            raise self._pruned()
        self._archive = archive
        self._read = read
        self._look_up = look_up
        self._batches: list[tuple[bytes, range]] = []
        self._unpacked: tuple[bytes, list[bytes]] = (b"", [])
        count = 0
        for key, size in zip(keys, summary.batch_sizes, strict=True):
            self._batches.append((key, range(count, count := count + (size or 0))))
        #: All of the block but its transactions and receipts.
        self.head = Block(
            height=height,
            hash=decision.hash,
            time=as_datetime(decision.time_ms),
            app_hash=summary.header.app_hash,
            path=decision.path,
            contributors=list(decision.contributors),
            tx_count=count,
            txs=[],
        )
        if height == archive.genesis_height + 1:
            self.head.previous_hash = genesis_hash
        elif previous := archive.decision(height - 1):
            self.head.previous_hash = previous.hash

    async def txs(self, part: slice) -> AsyncIterator[list[bytes]]:
        for key, start, indexes in self._by_batch(part):
            yield (await self._txs_of(key))[indexes.start - start : indexes.stop - start]

    async def receipts(self, part: slice, *, body: bool = False) -> AsyncIterator[list[Receipt]]:
        """Yield the receipts in pieces. With `body`, each has its transaction, raw and decoded."""
        for key, start, indexes in self._by_batch(part):
            excerpt = await self._read(GetOutcomePart(self._height, indexes.start, indexes.stop))
            if excerpt is None:
                raise self._pruned()
            async for piece in in_pieces(range(len(indexes))):
                receipts = [
                    committed_receipt(
                        excerpt.tx_hash(at), self._height, self.head.time, indexes[at], result
                    )
                    for at, result in enumerate(excerpt.results[piece], piece.start)
                ]
                if body:
                    txs = (await self._txs_of(key))[indexes.start - start :][piece]
                    await describe(self._read, receipts, txs)
                yield receipts

    async def tx(self, index: int) -> bytes:
        ((key, start, _),) = self._by_batch(slice(index, index + 1))
        return (await self._txs_of(key))[index - start]

    def _by_batch(self, part: slice) -> list[tuple[bytes, int, range]]:
        """List the batches that overlap `part`: each one's key, first index, and the overlap."""
        wanted = range(self.head.tx_count)[part]
        return [
            (key, held.start, both)
            for key, held in self._batches
            if (both := range(max(held.start, wanted.start), min(held.stop, wanted.stop)))
        ]

    async def _txs_of(self, key: bytes) -> list[bytes]:
        held_key, txs = self._unpacked
        if held_key == key:
            await give_way()
            return txs
        batch = await self._look_up(lambda: self._archive.batch(key))
        if batch is None:
            raise self._pruned()
        txs = unpack_txs(batch.payload)
        self._unpacked = (key, txs)
        return txs

    def _pruned(self) -> PrunedError:
        return PrunedError(f"block {self._height} was pruned")


async def with_bodies(
    read: Read, found: AsyncIterator[tuple[Receipt, bytes]]
) -> AsyncIterator[list[Receipt]]:
    """Put each transaction in its receipt, about a batch's worth of bytes at a time."""
    receipts: list[Receipt] = []
    txs: list[bytes] = []
    async for receipt, tx in found:
        receipts.append(receipt)
        txs.append(tx)
        if sum(map(len, txs)) >= MAX_TX_BYTES // 2:
            yield await describe(read, receipts, txs)
            receipts, txs = [], []
    if receipts:
        yield await describe(read, receipts, txs)


async def describe(read: Read, receipts: list[Receipt], txs: Sequence[bytes]) -> list[Receipt]:
    descriptions = await read(Describe(list(txs)))
    for receipt, tx, description in zip(receipts, txs, descriptions, strict=True):
        receipt.tx = tx
        receipt.decoded = msgspec.json.decode(description)
    return receipts
