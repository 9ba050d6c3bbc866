"""When a validator makes a batch, against a replica whose slot the test moves by hand."""

import asyncio
from types import SimpleNamespace

import pytest

from app.interface import MAX_TX_BYTES
from ledger.formats.payload import MAX_BATCH_TXS
from ledger.node.validator import batcher
from ledger.node.validator.batcher import FULL_BATCH_TXS, Batcher
from ledger.util.signal import Signal

LONG_DELTA_MS = 3_600_000


class Rig:
    def __init__(self, delta_ms):
        self.replica = SimpleNamespace(
            committee=SimpleNamespace(delta_ms=delta_ms, thresholds=SimpleNamespace(n=4)),
            can_submit=True,
            seat=0,
            is_awake=True,
            is_slot_closing=False,
            is_strained=False,
            own_undecided=0,
            decided_height=0,
            executed_height=0,
        )
        self.filled, self.unbatched, self.batches = Signal(), 0, asyncio.Queue()
        self.size_bytes = 0
        self.running = asyncio.create_task(
            Batcher(self.replica, self, self.batches.put_nowait).run()
        )

    async def take_batch(self):
        count = min(self.unbatched, MAX_BATCH_TXS)
        self.unbatched -= count
        self.overflowed = self.unbatched > 0
        return bytes(count)

    def undo_batch(self, payload):
        self.unbatched += len(payload)

    async def step(self, txs=0, **changes):
        """Return the size of the batch that this leads to, if any."""
        self.unbatched += txs
        vars(self.replica).update(changes)
        self.filled.notify()
        for _ in range(10):
            await asyncio.sleep(0)
        return None if self.batches.empty() else len(self.batches.get_nowait())


@pytest.fixture
async def rig(request, monkeypatch):
    monkeypatch.setattr(batcher, "RARE_GAP_S", 3600)
    rig = Rig(getattr(request, "param", LONG_DELTA_MS))
    yield rig
    rig.running.cancel()


async def test_an_idle_chain_batches_at_once(rig):
    assert await rig.step(1, is_awake=False) == 1


async def test_a_busy_chain_batches_once_as_each_slot_closes(rig):
    assert await rig.step(1) is None
    assert await rig.step(1, is_slot_closing=True) == 2
    assert await rig.step(1) is None
    assert await rig.step(is_slot_closing=False, decided_height=1) is None
    assert await rig.step(is_slot_closing=True) == 1


async def test_a_lone_transaction_after_a_gap_does_not_wait_for_the_slot(rig, monkeypatch):
    monkeypatch.setattr(batcher, "RARE_GAP_S", 0)
    assert await rig.step(1) == 1
    assert await rig.step(2) is None


async def test_a_batch_early_in_a_slot_does_not_cost_the_one_at_its_close(rig):
    assert await rig.step(FULL_BATCH_TXS) == FULL_BATCH_TXS
    assert await rig.step(1, is_slot_closing=True) == 1


def strain(rig, n, place):
    """Seats need not be consecutive, and turns go by the place among them."""
    committee = rig.replica.committee
    committee.thresholds.n, committee.seats = n, tuple(range(0, 2 * n, 2))
    vars(rig.replica).update(seat=committee.seats[place], is_strained=True, is_slot_closing=True)


@pytest.mark.parametrize(
    "n, place, heights",
    [(9, 1, list(range(11))), (10, 1, [1, 4, 7, 10]), (16, 0, [0, 5, 10]), (16, 8, [3, 8])],
)
async def test_a_large_committee_takes_turns_while_strained(rig, n, place, heights):
    strain(rig, n, place)
    made = [
        height
        for height in range(11)
        for _ in range(2)
        if await rig.step(1, decided_height=height, executed_height=height)
    ]
    assert made == heights


async def test_a_turn_that_was_decided_in_passing_is_not_lost(rig):
    strain(rig, 16, 1)
    assert await rig.step(1) is None
    assert await rig.step(decided_height=2) == 1


@pytest.mark.parametrize(
    "txs, size_bytes, is_strained",
    [(0, 0, False), (FULL_BATCH_TXS, 0, True), (1, MAX_TX_BYTES, True)],
)
async def test_a_full_batch_or_the_end_of_strain_needs_no_turn(rig, txs, size_bytes, is_strained):
    strain(rig, 16, 1)
    assert await rig.step(1) is None
    rig.size_bytes = size_bytes
    assert await rig.step(txs, is_strained=is_strained) == 1 + txs


@pytest.mark.parametrize("rig", [1], indirect=True)
async def test_a_stuck_slot_does_not_keep_an_origin_from_its_turn_for_ever(rig):
    strain(rig, 16, 1)
    assert (await rig.step(1) or len(await rig.batches.get())) == 1


async def test_nothing_is_taken_while_the_window_is_shut(rig):
    assert await rig.step(1, is_awake=False, can_submit=False) is None
    assert await rig.step(1, can_submit=True) == 2


async def test_a_batch_that_is_prepared_as_the_seat_ends_goes_back_to_the_mempool(rig):
    take_batch = rig.take_batch

    async def take_and_lose_seat():
        vars(rig.replica).update(can_submit=False, seat=None)
        return await take_batch()

    rig.take_batch = take_and_lose_seat
    assert await rig.step(2, is_awake=False) is None
    assert (rig.unbatched, rig.overflowed) == (2, False)


async def test_batches_wait_while_blocks_queue_and_then_all_leave(rig, monkeypatch):
    monkeypatch.setattr(batcher, "BACKLOG_PATIENCE_S", 3600)
    assert await rig.step(MAX_BATCH_TXS + 1, decided_height=2) is None
    assert await rig.step(executed_height=1) == MAX_BATCH_TXS
    assert await rig.step() == 1


@pytest.mark.parametrize("rig", [1], indirect=True)
@pytest.mark.parametrize("backlog", [0, 2])
async def test_a_stuck_slot_or_application_does_not_hold_a_batch_for_ever(rig, backlog):
    assert (await rig.step(1, decided_height=backlog) or len(await rig.batches.get())) == 1
