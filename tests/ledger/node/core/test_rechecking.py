"""What the mempool of an ABCI chain holds on to, and what it gives up."""

import asyncio
from hashlib import sha256
from types import SimpleNamespace

import pytest

from app.interface import MAX_TX_BYTES, OK, TxResult
from ledger.executor.messages import CheckTxs, Outcome, Verdicts
from ledger.formats.payload import pack_txs, unpack_txs
from ledger.node.core import rechecking
from ledger.node.core.metrics import Metrics
from ledger.node.core.rechecking import MAX_REJECTIONS_ALONE, RecheckingMempool

US, THEM = 0, 1
WRONG_SEQUENCE = TxResult(32, "wrong sequence")


class Application:
    def __init__(self):
        self.prepare = list

    async def call(self, request):
        return Verdicts({}, {}) if isinstance(request, CheckTxs) else self.prepare(request.txs)


@pytest.fixture
def application():
    return Application()


@pytest.fixture
async def mempool(application):
    mempool = RecheckingMempool(application, Metrics(), 5000, MAX_TX_BYTES)
    mempool.rewrites_batches = True
    checking = asyncio.create_task(mempool.run())
    yield mempool
    checking.cancel()


async def admit(mempool, *txs):
    await mempool.submit(txs, "checked", 60)


async def next_batch(mempool):
    payload = await mempool.take_batch()
    return payload and unpack_txs(payload)


async def execute(mempool, txs, *, origin=US, result=OK, fate="executed", stale=()):
    batch = SimpleNamespace(origin=origin, payload_hash=sha256(pack_txs(txs)).digest())
    if fate == "executed":
        hashes = b"".join(sha256(tx).digest() for tx in txs)
        outcome = Outcome(None, hashes, [result] * len(txs), [len(txs)])
    else:
        outcome = Outcome(None, b"", [], [None], rejected=(0,) if fate == "rejected" else ())
    outcome.stale = {sha256(tx).digest(): WRONG_SEQUENCE for tx in stale}
    await mempool.settle_block(SimpleNamespace(height=1, time_ms=0, batches=[batch]), outcome, US)


def dropped(mempool, tx):
    receipt = mempool.dropped_receipt(sha256(tx).digest())
    return receipt and receipt.status


async def test_a_batch_waits_for_the_block_of_the_one_before(mempool):
    await admit(mempool, b"a")
    assert await next_batch(mempool) == [b"a"]
    await admit(mempool, b"b")
    assert (mempool.unbatched, await next_batch(mempool)) == (0, None)
    await execute(mempool, [b"a"])
    assert await next_batch(mempool) == [b"b"]


async def test_nothing_new_is_checked_between_a_commit_and_the_recheck(mempool):
    await admit(mempool, b"a", b"b")
    async with mempool.committing(is_last=False, is_replay=True) as pending:
        assert pending is None
    late = asyncio.create_task(admit(mempool, b"c"))
    query = asyncio.create_task(mempool.until_rechecked())
    assert not (await asyncio.wait([late, query], timeout=0.05))[0]
    async with mempool.committing(is_last=True, is_replay=False) as pending:
        assert pending == [b"a", b"b"]
    await asyncio.gather(late, query)


async def test_checks_resume_when_a_block_fails(mempool):
    with pytest.raises(OSError, match="gone"):
        async with mempool.committing(is_last=False, is_replay=False):
            raise OSError("gone")
    await admit(mempool, b"a")
    assert await next_batch(mempool) == [b"a"]


async def test_what_the_application_omits_goes_first_in_a_later_batch(mempool, application):
    application.prepare = lambda txs: txs[:2]
    await admit(mempool, b"a", b"b", b"c")
    assert await next_batch(mempool) == [b"a", b"b"]
    await admit(mempool, b"d")
    await execute(mempool, [b"a", b"b"])
    assert await next_batch(mempool) == [b"c", b"d"]


async def test_what_it_omits_for_too_long_is_given_up(mempool, application, monkeypatch):
    application.prepare = lambda txs: []
    await admit(mempool, b"a")
    assert (await next_batch(mempool), mempool.unbatched, mempool.size) == (None, 0, 1)
    monkeypatch.setattr(rechecking, "MAX_EXCLUDED_S", -1)
    await execute(mempool, [], origin=THEM)
    assert (await next_batch(mempool), dropped(mempool, b"a")) == (None, "left_out")


async def test_a_batch_for_which_a_block_had_no_room_is_sent_again_whole(mempool):
    await admit(mempool, b"a", b"b")
    for _ in range(2 * MAX_REJECTIONS_ALONE):
        assert await next_batch(mempool) == [b"a", b"b"]
        await execute(mempool, [b"a", b"b"], fate="no room")


async def test_a_rejected_batch_loses_only_what_fails_its_recheck(mempool):
    await admit(mempool, b"a", b"rival", b"b", b"c")
    await execute(mempool, await next_batch(mempool), fate="rejected", stale=[b"rival"])
    assert dropped(mempool, b"rival") == "refused"
    assert (await next_batch(mempool), mempool.size) == ([b"a", b"b"], 3)


async def test_one_that_passes_rechecks_but_spoils_batches_is_singled_out(mempool):
    txs, executed = [b"a", b"b", b"poison", b"c", b"d"], []
    await admit(mempool, *txs)
    while batch := await next_batch(mempool):
        await execute(mempool, batch, fate="rejected" if b"poison" in batch else "executed")
        executed += [] if b"poison" in batch else batch
    assert (executed, dropped(mempool, b"poison")) == ([b"a", b"b", b"c", b"d"], "left_out")


async def test_a_failed_recheck_does_not_answer_for_what_is_in_flight(mempool):
    await admit(mempool, b"a")
    await next_batch(mempool)
    await execute(mempool, [], origin=THEM, stale=[b"a"])
    assert (dropped(mempool, b"a"), mempool.size) == (None, 1)


async def test_another_origins_failed_copy_does_not_cost_its_successors(mempool):
    await admit(mempool, b"first", b"second")
    await execute(mempool, [b"first"], origin=THEM, result=WRONG_SEQUENCE, stale=[b"second"])
    assert await next_batch(mempool) == [b"first", b"second"]


async def test_a_batch_that_is_undone_is_made_again(mempool):
    await admit(mempool, b"a", b"b")
    mempool.undo_batch(await mempool.take_batch())
    assert await next_batch(mempool) == [b"a", b"b"]
