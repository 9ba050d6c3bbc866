"""Who is answered with what, when copies of a transaction are ordered by several origins."""

import asyncio
from hashlib import sha256
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.interface import MAX_TX_BYTES, OK, TxResult
from consensus.limits import MAX_PAYLOAD_BYTES
from ledger.errors import BusyError
from ledger.executor.messages import CheckTxs, Outcome, Verdicts
from ledger.formats.payload import MAX_BATCH_TXS, pack_txs, unpack_txs
from ledger.node.core.mempool import Mempool
from ledger.node.core.metrics import Metrics
from ledger.node.net.fairness import PIECE_ITEMS
from tests.support.cluster import PATIENCE_S

US, THEM = 0, 1
TOO_EARLY = TxResult(11, "nonce ahead")


class AdmitsAndRewritesColons:
    async def call(self, request):
        if isinstance(request, CheckTxs):
            return Verdicts({}, {})
        return [tx.replace(b":", b"=") for tx in request.txs if tx != b"drop"]


@pytest.fixture
async def mempool():
    mempool = Mempool(AdmitsAndRewritesColons(), Metrics(), 5000, 4 * MAX_TX_BYTES)
    checking = asyncio.create_task(mempool.run())
    yield mempool
    checking.cancel()


async def waiting(mempool, *txs, wait="committed"):
    request = asyncio.create_task(mempool.submit(txs, wait, timeout_s=60))
    assert await mempool.filled.until(lambda: mempool.unbatched, PATIENCE_S)
    return request


async def execute(mempool, height, origin, txs, results):
    batch = SimpleNamespace(origin=origin, payload_hash=sha256(pack_txs(txs)).digest())
    hashes = b"".join(sha256(tx).digest() for tx in txs)
    outcome = Outcome(None, hashes, results or [], [None if results is None else len(txs)])
    block = SimpleNamespace(height=height, time_ms=0, batches=[batch])
    await mempool.settle_block(block, outcome, US)


async def test_the_failure_of_another_origins_copy_does_not_answer_our_client(mempool):
    request = await waiting(mempool, b"tx")
    await mempool.take_batch()
    await execute(mempool, 1, THEM, [b"tx"], [TOO_EARLY])
    await execute(mempool, 2, US, [b"tx"], [OK])
    assert [(receipt.height, receipt.code) for receipt in await request] == [(2, 0)]


async def test_the_failure_of_our_own_copy_does(mempool):
    request = await waiting(mempool, b"tx")
    await mempool.take_batch()
    await execute(mempool, 1, US, [b"tx"], [TOO_EARLY])
    assert [receipt.code for receipt in await request] == [11]
    assert (mempool.size, mempool.size_bytes) == (0, 0)


async def test_a_success_is_not_overwritten_by_the_failure_of_our_later_copy(mempool):
    request = await waiting(mempool, b"tx")
    await mempool.take_batch()
    await execute(mempool, 1, THEM, [b"tx"], [OK])
    await execute(mempool, 2, US, [b"tx"], [TxResult(10, "nonce used")])
    assert [(receipt.height, receipt.code) for receipt in await request] == [(1, 0)]


async def test_what_has_succeeded_elsewhere_or_is_pending_is_not_batched(mempool):
    await mempool.submit([b"a", b"b", b"b"], "checked", 60)
    await execute(mempool, 1, THEM, [b"a"], [OK])
    assert unpack_txs(await mempool.take_batch()) == [b"b"]
    (receipt,) = await mempool.submit([b"b"], "checked", 60)
    assert receipt.duplicate
    assert await mempool.take_batch() is None


async def test_accepted_means_that_the_batch_is_certified(mempool):
    request = await waiting(mempool, b"tx", wait="accepted")
    payload = await mempool.take_batch()
    assert mempool.pending_receipt(sha256(b"tx").digest()).status == "pending"
    mempool.accept_batch(sha256(payload).digest())
    assert [receipt.status for receipt in await request] == ["accepted"]


async def test_clients_hear_of_rewritten_dropped_and_rejected_transactions(mempool):
    mempool.rewrites_batches = True
    request = await waiting(mempool, b"drop")
    assert await mempool.take_batch() is None
    assert [receipt.status for receipt in await request] == ["left_out"]

    request = await waiting(mempool, b"a:b", b"c=d")
    await execute(mempool, 1, US, unpack_txs(await mempool.take_batch()), None)
    rewritten, rejected = await request
    assert (rewritten.status, rewritten.replaced_by) == ("rewritten", sha256(b"a=b").digest())
    assert rejected.status == "left_out"
    assert mempool.size == 0


async def test_a_request_that_does_not_fit_is_refused_whole(mempool):
    await mempool.submit([b"%d" % n for n in range(4999)], "none", 60)
    with pytest.raises(BusyError):
        await mempool.submit([b"x", b"y"], "none", 60)
    assert mempool.size == 4999


async def test_after_an_overflow_batches_wait_until_a_tenth_is_free(mempool):
    txs = [b"%d" % n for n in range(5000)]
    await mempool.submit(txs, "none", 60)
    mempool.require_room_for_batches()
    with pytest.raises(BusyError):
        await mempool.submit([b"x"], "none", 60)
    await execute(mempool, 1, THEM, txs[:499], [OK] * 499)
    with pytest.raises(BusyError):
        mempool.require_room_for_batches()
    await execute(mempool, 2, THEM, txs[499:500], [OK])
    mempool.require_room_for_batches()


async def test_batches_keep_order_and_stay_within_their_limits(mempool):
    txs = [b"%d" % n for n in range(MAX_BATCH_TXS + 1)] + [bytes(MAX_TX_BYTES), b"last"]
    await mempool.submit(txs, "checked", 60)
    batched = []
    while payload := await mempool.take_batch():
        assert len(payload) <= MAX_PAYLOAD_BYTES
        batched += unpack_txs(payload)
    assert batched == txs


@settings(derandomize=True, deadline=None, database=None)
@given(st.binary() | st.lists(st.binary()).map(pack_txs))
def test_any_payload_reads_as_some_list_of_transactions(payload):
    assert all(type(tx) is bytes and tx for tx in unpack_txs(payload))


async def test_it_says_when_a_batch_could_not_take_everything(mempool):
    await mempool.submit([bytes([fill]) * MAX_TX_BYTES for fill in (1, 2)], "checked", timeout_s=60)
    assert (len(mempool.take()), mempool.overflowed) == (1, True)
    assert (len(mempool.take()), mempool.overflowed) == (1, False)


async def test_after_a_restart_a_check_that_was_passed_holds_and_another_is_made():
    class RefusesAll:
        async def call(self, request):
            return Verdicts(dict.fromkeys(range(len(request.txs)), TOO_EARLY), {})

    mempool = Mempool(RefusesAll(), Metrics(), 1, MAX_TX_BYTES)
    mempool.restore_batch(pack_txs([b"batched"]))
    mempool.restore([b"batched", b"checked"], is_checked=True)
    mempool.restore([b"unchecked"], is_checked=False)
    checking = asyncio.create_task(mempool.run())
    assert await mempool.filled.until(lambda: mempool.unbatched, PATIENCE_S)
    checking.cancel()
    assert unpack_txs(await mempool.take_batch()) == [b"checked"]
    assert mempool.dropped_receipt(sha256(b"unchecked").digest()).status == "refused"


async def test_a_large_block_is_settled_over_several_turns_and_says_when_it_is_done(mempool):
    txs = [b"%d" % number for number in range(PIECE_ITEMS + 1)]
    settling = asyncio.create_task(execute(mempool, 1, US + 1, txs, [TxResult()] * len(txs)))
    await asyncio.sleep(0)
    assert not mempool.settled.is_set()
    await settling
    assert mempool.settled.is_set()
