"""Decides when a validator's checked transactions become a batch.

A batch costs every validator a disk sync and n messages, so batches should be few. The best time is
just as the open slot closes: an earlier batch waits for the next slot anyway, and a later one
misses it. When transactions are rare, waiting gathers no more, so a lone one leaves at once. While
blocks queue for the application, a batch waits, because fewer and larger blocks execute faster.

In a large committee, a batch from every origin can make the fast path time out, and the slow path
is so costly that it would not recover. So while slots are strained, origins take turns.
"""

import time
from collections.abc import Callable

from app.interface import MAX_TX_BYTES
from consensus.replica import Replica
from ledger.node.core.mempool import Mempool

#: This many transactions are worth a batch at any time.
FULL_BATCH_TXS = 1024
#: Transactions count as rare when n² times this apart. A batch from every origin costs about that.
RARE_GAP_S = 0.00125
#: With more blocks than this left to execute, a batch waits, but only for so long.
MAX_BACKLOG_BLOCKS = 1
BACKLOG_PATIENCE_S = 0.5
#: A smaller committee's batches are too cheap to be worth the wait. A turn is one slot.
TURNS_FROM_VALIDATORS = 10
ORIGINS_PER_TURN = 3
TURN_PATIENCE_DELTAS = 50


class Batcher:
    def __init__(self, replica: Replica, mempool: Mempool, submit: Callable[[bytes], None]) -> None:
        self._replica = replica
        self._mempool = mempool
        self._submit = submit
        self._closing_batch_height = self._batched_height = -1
        self._batched_s = time.monotonic()

    async def run(self) -> None:
        changed = self._mempool.filled
        while True:
            await changed.until(lambda: self._mempool.unbatched and self._replica.can_submit)
            await changed.until(self._is_application_near, BACKLOG_PATIENCE_S)
            # Both waits have an end, so that a stuck slot does not stop acceptance.
            await changed.until(self._is_good_moment, self._replica.committee.delta_ms / 1000)
            await self._wait_for_turn()
            if self._replica.can_submit:  # its seat may have ended meanwhile
                await self._make_batch()
            while self._mempool.overflowed and self._replica.can_submit:
                await self._make_batch()

    async def _make_batch(self) -> None:
        if payload := await self._mempool.take_batch():
            replica = self._replica
            await self._mempool.filled.until(lambda: replica.can_submit or replica.seat is None)
            if not replica.can_submit:  # its seat ended while the application prepared the batch
                self._mempool.undo_batch(payload)
                return
            if self._replica.is_slot_closing:
                self._closing_batch_height = self._replica.decided_height
            self._batched_s, self._batched_height = time.monotonic(), replica.decided_height
            self._submit(payload)

    async def _wait_for_turn(self) -> None:
        replica, mempool, committee = self._replica, self._mempool, self._replica.committee
        if committee.thresholds.n < TURNS_FROM_VALIDATORS or replica.seat is None:
            return
        turns = committee.thresholds.n // ORIGINS_PER_TURN
        earliest = max(replica.decided_height, self._batched_height + 1)
        height = earliest + (committee.seats.index(replica.seat) - earliest) % turns

        def may_go() -> bool:
            is_full = mempool.unbatched >= FULL_BATCH_TXS or mempool.size_bytes >= MAX_TX_BYTES
            return is_full or replica.decided_height >= height or not replica.is_strained

        await mempool.filled.until(may_go, TURN_PATIENCE_DELTAS * committee.delta_ms / 1000)

    def _is_application_near(self) -> bool:
        return self._replica.decided_height - self._replica.executed_height <= MAX_BACKLOG_BLOCKS

    def _is_good_moment(self) -> bool:
        replica = self._replica
        unbatched, gap_s = self._mempool.unbatched, time.monotonic() - self._batched_s
        is_rare = unbatched == 1 and gap_s >= RARE_GAP_S * replica.committee.thresholds.n**2
        if is_rare or unbatched >= FULL_BATCH_TXS:
            return True
        if replica.is_slot_closing:
            return replica.decided_height != self._closing_batch_height
        return not (replica.is_awake or replica.own_undecided)
