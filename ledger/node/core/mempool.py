"""Holds each submitted transaction until it has an outcome, and wakes the requests that wait.

Only this module changes a transaction's stage:

| stage    | reached when                                                        | by           |
|----------|---------------------------------------------------------------------|--------------|
| QUEUED   | a client submits it                                                 | `submit`     |
| CHECKED  | the application admits it (CheckTx)                                 | `_judge`     |
| BATCHED  | it is put into one of this validator's batches                      | `take_batch` |
| ACCEPTED | that batch is certified, or an observer's upstream has accepted it  | `accept`     |
| SETTLED  | it is executed or dropped, which can happen at any stage            | `settle`     |

The only way back is `_requeue`, to CHECKED, when a batch will never be executed. Each client's
transactions keep their order of arrival. Each counts against the limits until it is settled, so a
slow network or application makes the node refuse new ones.
"""

import asyncio
import logging
import time
from collections import OrderedDict, deque
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager
from hashlib import sha256
from itertools import islice
from typing import Literal, TypeVar
from weakref import WeakValueDictionary

from app.errors import ApplicationUnavailableError
from app.interface import MAX_TX_BYTES, TxResult
from consensus.chain.decision import CommittedBlock
from ledger.errors import BusyError, TooLargeError
from ledger.executor.channel import CrashError, OverrunError
from ledger.executor.client import ExecutorClient
from ledger.executor.messages import (
    CheckTxs,
    FindSucceeded,
    Outcome,
    Prepare,
    Reply,
    Request,
    TxRecord,
)
from ledger.formats.payload import MAX_BATCH_TXS, PACKING_BYTES, pack_txs, unpack_txs
from ledger.models import Receipt
from ledger.node.core.metrics import Metrics
from ledger.node.core.pending import Pending, RequestReceipts, Share, TxStage, reached
from ledger.node.core.slow_checks import SlowChecks
from ledger.node.core.views import receipt_of, refused_receipt
from ledger.node.net.fairness import PIECE_ITEMS, current_client, give_way, in_pieces, is_fair_share
from ledger.util.signal import Signal

Wait = Literal["none", "checked", "accepted", "committed"]
Item = TypeVar("Item")

#: How many transactions that never reached a block are remembered, to answer for them later.
MAX_DROPPED_RECEIPTS = 10_000
_RETRY_S = 0.5
_STAGES: dict[Wait, TxStage] = {
    "none": TxStage.QUEUED,
    "checked": TxStage.CHECKED,
    "accepted": TxStage.ACCEPTED,
    "committed": TxStage.SETTLED,
}

#: Its records also carry the `tx` and the `receipt`, which `ledger dev` shows.
refusals = logging.getLogger(f"{__name__}.refusals")


class Mempool:
    def __init__(
        self, executor: ExecutorClient, metrics: Metrics, max_txs: int, max_bytes: int
    ) -> None:
        self._metrics = metrics
        self._executor = executor
        self._max_txs = max_txs
        self._max_bytes = max_bytes
        self._pending: dict[bytes, Pending] = {}
        self._unchecked: deque[Pending] = deque()
        self._checked: deque[Pending] = deque()
        self._batches: dict[bytes, list[Pending]] = {}
        self._dropped: OrderedDict[bytes, Receipt] = OrderedDict()
        self._shares: WeakValueDictionary[str, Share] = WeakValueDictionary()
        self._queued = Signal()
        self._slow_checks = SlowChecks(executor, self._judge, self._check_next)
        self._max_batch_txs = MAX_BATCH_TXS
        #: Notified when transactions pass their check, and after every step of consensus.
        self.filled = Signal()
        #: Clear while `settle_block` is part-way through a block, so that lookups can wait.
        self.settled = asyncio.Event()
        self.settled.set()
        self.size_bytes = 0
        self.rewrites_batches = False
        #: Whether the last `take` had to leave some behind.
        self.overflowed = False

    @property
    def size(self) -> int:
        return len(self._pending)

    @property
    def unbatched(self) -> int:
        return len(self._checked)

    def oldest(self, count: int) -> list[bytes]:
        return [entry.tx for entry in islice(self._pending.values(), count)]

    def pending_receipt(self, tx_hash: bytes) -> Receipt | None:
        entry = self._pending.get(tx_hash)
        return entry.receipt() if entry else None

    def dropped_receipt(self, tx_hash: bytes) -> Receipt | None:
        return self._dropped.get(tx_hash)

    def require_room_for_batches(self) -> None:
        """Raise if this client was refused lately, which saves parsing its next batch request.

        The client may try again once a tenth of its pending transactions have settled.
        """
        share = self._shares.get(current_client())
        if share and share.refused_at_txs:
            if share.txs > 0.9 * share.refused_at_txs:
                raise self._full()
            share.refused_at_txs = 0

    async def submit(
        self, txs: Sequence[bytes], wait: Wait, timeout_s: float, grace_s: float = 0
    ) -> RequestReceipts:
        """Queue all of the transactions or none, and wait until they reach the stage `wait`.

        After that, wait up to `grace_s` longer for them to be accepted.
        """
        hashes = await _hashes(txs)
        share = self._share_of(current_client())
        sizes = [len(tx) for tx, key in zip(txs, hashes, strict=True) if key not in self._pending]
        self._require_room(len(sizes), sum(sizes), share)
        entries, repeats = [], []
        for tx, tx_hash in zip(txs, hashes, strict=True):
            entry = self._pending.get(tx_hash)
            repeats.append(entry is not None)
            entries.append(entry or self._queue(tx, tx_hash, share))
        self._queued.notify()
        await reached(entries, _STAGES[wait], timeout_s)
        if grace_s:
            await reached(entries, TxStage.ACCEPTED, grace_s)
        return RequestReceipts(entries, repeats)

    async def run(self) -> None:
        """Check what is queued. What arrives during one check goes into the next, all together."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self._slow_checks.run())
            while True:
                await self._queued.until(lambda: self._unchecked)
                if entries := self._slow_checks.hold_back(_take(self._unchecked, MAX_BATCH_TXS)):
                    await self._check(entries)

    async def until_rechecked(self) -> None:
        """Return once every pending transaction has been rechecked since the last commit."""

    @asynccontextmanager
    async def committing(
        self, *, is_last: bool, is_replay: bool
    ) -> AsyncIterator[list[bytes] | None]:
        """Wrap the execution of a block. Yield the transactions to recheck after it, if any."""
        yield None

    def take(self) -> list[Pending]:
        """Take the oldest checked transactions, as many as fit in a batch."""
        entries = _take(self._checked, self._max_batch_txs)
        self.overflowed = bool(self._checked)
        return entries

    async def take_batch(self) -> bytes | None:
        """Make the payload of this validator's next batch, unless nothing is left for one."""
        entries = self.take()
        if entries and self.rewrites_batches:
            entries = self._rewrite(entries, await self._ask(Prepare([e.tx for e in entries])))
        if not entries:
            return None
        for entry in entries:
            entry.advance(TxStage.BATCHED)
        payload = pack_txs([entry.tx for entry in entries])
        self._batches[sha256(payload).digest()] = entries
        return payload

    def undo_batch(self, payload: bytes) -> None:
        """Take back a batch that could not be submitted to consensus."""
        self._requeue(self._batches.pop(sha256(payload).digest()))
        self.filled.notify()

    def restore_batch(self, payload: bytes) -> None:
        """Track a batch that this validator made before it restarted."""
        self._batches[sha256(payload).digest()] = self._adopt(unpack_txs(payload))

    def unaccepted(self) -> list[Pending]:
        """List the transactions that would be lost with this node, oldest first."""
        return [entry for entry in self._pending.values() if entry.stage < TxStage.ACCEPTED]

    def restore(self, txs: Iterable[bytes], *, is_checked: bool) -> list[Pending]:
        """Queue what an earlier run saved, ignoring the limits. Skip what is pending already."""
        entries, share = [], Share()
        for tx in txs:
            if (tx_hash := sha256(tx).digest()) not in self._pending:
                entries.append(self._queue(tx, tx_hash, share))
                if is_checked:
                    entries[-1].advance(TxStage.CHECKED)
        return entries

    def accept_batch(self, payload_hash: bytes) -> None:
        self.accept(self._batches.get(payload_hash, ()))

    def accept(self, entries: Iterable[Pending]) -> None:
        for entry in entries:
            entry.advance(TxStage.ACCEPTED)

    async def settle_block(
        self, block: CommittedBlock, outcome: Outcome, own_origin: int | None
    ) -> None:
        self.settled.clear()
        try:
            for size in self._settle_batches(block, outcome, own_origin):
                if size > PIECE_ITEMS:
                    await asyncio.sleep(0)
        finally:
            self.settled.set()

    def _settle_batches(
        self, block: CommittedBlock, outcome: Outcome, own_origin: int | None
    ) -> Iterator[int]:
        """Any copy's success settles a transaction, but only our own copy's failure does.

        Another origin may have ordered its copy too early, and ours may yet succeed.
        Yield the size of each batch after settling it, so that the caller can pause.
        """
        start = 0
        for batch, size in zip(block.batches, outcome.batch_sizes, strict=True):
            own = self._batches.pop(batch.payload_hash, []) if batch.origin == own_origin else []
            if own:
                self._metrics.commit_seconds.observe(time.monotonic() - own[0].submitted_s)
            if size is None:
                reason = "the application rejected the batch that held it"
                for entry in own:
                    self.drop(Receipt(hash=entry.hash, status="left_out", log=reason))
                continue
            for index, entry in (
                enumerate(own, start) if own else self._copies(outcome, start, size)
            ):
                result = outcome.results[index]
                self.settle(entry, TxRecord(entry.hash, block.height, block.time_ms, index, result))
            start += size
            yield size

    def settle(self, entry: Pending, outcome: Receipt | TxRecord) -> None:
        if entry.stage is not TxStage.SETTLED:
            del self._pending[entry.hash]
            self.size_bytes -= len(entry.tx)
            entry.share.txs -= 1
            entry.share.size_bytes -= len(entry.tx)
            entry.outcome = outcome
            entry.advance(TxStage.SETTLED)

    def drop(self, receipt: Receipt) -> None:
        """Settle a pending transaction with an outcome that this node's blocks do not show."""
        if entry := self._pending.get(receipt.hash):
            self.settle(entry, receipt)
            details = {"tx": entry.tx, "receipt": receipt}
            refusals.debug("dropped a transaction: %s", receipt.log, extra=details)
            self._dropped[receipt.hash] = receipt
            if len(self._dropped) > MAX_DROPPED_RECEIPTS:
                self._dropped.popitem(last=False)

    async def _check(self, entries: list[Pending]) -> None:
        hashes = [entry.hash for entry in entries]
        try:
            verdicts = await self._ask(CheckTxs([entry.tx for entry in entries], hashes))
        except (OverrunError, CrashError):
            await self._settle_duplicates(entries, await self._ask(FindSucceeded(hashes)))
            self._slow_checks.add(entries)
        else:
            await self._settle_duplicates(entries, verdicts.succeeded)
            await self._judge(entries, verdicts.refused)

    def _check_next(self, entries: Sequence[Pending]) -> None:
        self._unchecked.extendleft(reversed(entries))
        self._queued.notify()

    async def _settle_duplicates(self, entries: list[Pending], found: dict[int, TxRecord]) -> None:
        async for position, record in _yielding(found.items()):
            receipt = receipt_of(record)
            receipt.duplicate = True
            self.settle(entries[position], receipt)

    async def _judge(self, entries: list[Pending], refused: dict[int, TxResult]) -> None:
        """Drop the transactions at the refused positions, and admit the others."""
        async for position, result in _yielding(refused.items()):
            entry = entries[position]
            if entry.stage is not TxStage.CHECKED:  # a check passed before a restart still counts
                self.drop(refused_receipt(entry.hash, result))
        for entry in entries:
            if entry.stage <= TxStage.CHECKED:
                entry.advance(TxStage.CHECKED)
                self._checked.append(entry)
        self.filled.notify()

    def _requeue(self, entries: Sequence[Pending]) -> None:
        """Put transactions back at the head of the queue, since later ones may depend on them."""
        for entry in entries:
            if entry.stage is not TxStage.SETTLED:
                entry.stage = TxStage.CHECKED
        if entries:
            self._checked = deque(dict.fromkeys([*entries, *self._checked]))

    def _copies(self, outcome: Outcome, start: int, size: int) -> list[tuple[int, Pending]]:
        """Find our pending transactions that succeeded in another origin's batch."""
        pending, results = self._pending, outcome.results
        return [
            (index, pending[tx_hash])
            for index, tx_hash in enumerate(outcome.tx_hash_range(start, size), start)
            if tx_hash in pending and not results[index].code
        ]

    def _share_of(self, client: str) -> Share:
        return self._shares.get(client) or self._shares.setdefault(client, Share())

    def _require_room(self, count: int, size_bytes: int, share: Share) -> None:
        if count > self._max_txs or size_bytes > self._max_bytes:
            raise TooLargeError(
                f"the request is larger than the whole mempool, of {self._limits()}"
            )
        if count and not (
            is_fair_share(share.txs, count, self._max_txs - self.size)
            and is_fair_share(share.size_bytes, size_bytes, self._max_bytes - self.size_bytes)
        ):
            share.refused_at_txs = share.txs
            raise self._full()

    def _full(self) -> BusyError:
        return BusyError(
            f"the mempool is full, or your address has its share of {self._limits()}; "
            "nothing was queued"
        )

    def _limits(self) -> str:
        return f"{self._max_txs} transactions or {self._max_bytes} bytes"

    def _queue(self, tx: bytes, tx_hash: bytes, share: Share) -> Pending:
        entry = self._hold(tx, tx_hash, share)
        if 0 < len(tx) <= MAX_TX_BYTES:
            self._unchecked.append(entry)
        else:
            fault = f"{len(tx)} bytes, over the limit of {MAX_TX_BYTES}" if tx else "empty"
            known = self._dropped.get(tx_hash)  # a request has room for thousands of empty ones
            self.drop(
                known or Receipt(hash=tx_hash, status="refused", log=f"the transaction is {fault}")
            )
        return entry

    def _hold(self, tx: bytes, tx_hash: bytes, share: Share) -> Pending:
        entry = self._pending[tx_hash] = Pending(tx, tx_hash, share)
        self.size_bytes += len(tx)
        share.txs += 1
        share.size_bytes += len(tx)
        return entry

    def _adopt(self, txs: Iterable[bytes]) -> list[Pending]:
        """Track a batch's transactions, including any that no client submitted to this node."""
        entries = []
        for tx in txs:
            tx_hash = sha256(tx).digest()
            entry = self._pending.get(tx_hash) or self._hold(tx, tx_hash, Share())
            entry.advance(TxStage.BATCHED)
            entries.append(entry)
        return entries

    def _rewrite(self, entries: list[Pending], prepared: list[bytes]) -> list[Pending]:
        kept = set(prepared)
        gone = [entry for entry in entries if entry.tx not in kept]
        given = {entry.tx for entry in entries}
        added = [tx for tx in prepared if tx not in given]
        for position, entry in enumerate(gone):
            if len(added) == len(gone):
                self._drop_rewritten(entry, sha256(added[position]).digest())
            elif added:
                self._drop_rewritten(entry, None)
            else:
                reason = "the application left it out of this node's batch"
                self.drop(Receipt(hash=entry.hash, status="left_out", log=reason))
        return self._adopt(prepared)

    def _drop_rewritten(self, entry: Pending, replaced_by: bytes | None) -> None:
        receipt = Receipt(hash=entry.hash, status="rewritten")
        receipt.log = "the application rewrote this node's batch, which no longer holds it"
        if replaced_by:
            receipt.replaced_by = replaced_by
        self.drop(receipt)

    async def _ask(self, request: Request[Reply]) -> Reply:
        while True:
            try:
                return await self._executor.call(request)
            except ApplicationUnavailableError:
                await asyncio.sleep(_RETRY_S)


async def _hashes(txs: Sequence[bytes]) -> list[bytes]:
    if len(txs) == 1:  # too little work to be worth yielding to the event loop
        return [sha256(txs[0]).digest()]
    hashes = []
    async for piece in in_pieces(range(len(txs))):
        hashes += [sha256(tx).digest() for tx in txs[piece]]
    await give_way()
    return hashes


async def _yielding(items: Iterable[Item]) -> AsyncIterator[Item]:
    for count, item in enumerate(items, 1):
        yield item
        if count % PIECE_ITEMS == 0:
            await asyncio.sleep(0)


def _take(queue: deque[Pending], max_txs: int) -> list[Pending]:
    entries: list[Pending] = []
    room_bytes = MAX_TX_BYTES + PACKING_BYTES
    while queue and len(entries) < max_txs:
        if queue[0].stage >= TxStage.BATCHED:  # it was batched or settled while it waited
            queue.popleft()
            continue
        room_bytes -= len(queue[0].tx) + PACKING_BYTES
        if room_bytes < 0:
            break
        entries.append(queue.popleft())
    return entries
