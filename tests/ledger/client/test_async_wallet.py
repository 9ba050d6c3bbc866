import asyncio

import pytest

from ledger import AsyncClient, AsyncWallet
from tests.support.cluster import PATIENCE_S


@pytest.fixture
def payer(alice):
    return AsyncWallet.open("alice", directory=alice.path.parent)


async def test_payments_sent_at_once_each_count(cluster, payer, bob):
    async with AsyncClient(cluster.urls, genesis=cluster.genesis_path) as client:
        receipts = await asyncio.gather(*(payer.transfer(client, bob.address, 7) for _ in range(8)))
        assert len({each.hash for each in receipts}) == 8
        assert await payer.balance(client) == 1000 - 8 * 7
        latest = max(receipts, key=lambda each: (each.height, each.index))
        assert [each.hash for each in await payer.history(client, limit=1)] == [latest.hash]


async def test_a_cancelled_payment_is_finished_and_not_paid_twice(cluster, proxy, payer, bob):
    loop, delivered = asyncio.get_running_loop(), asyncio.Event()

    def cancel_once_delivered(request):
        reply = proxy.forward(request)
        if request.submits:
            loop.call_soon_threadsafe(paying.cancel)
            loop.call_soon_threadsafe(delivered.set)
        return reply

    proxy.handle = cancel_once_delivered
    async with AsyncClient(proxy.url) as client:
        paying = asyncio.create_task(payer.transfer(client, bob.address, 5))
        await asyncio.wait_for(delivered.wait(), PATIENCE_S)
        with pytest.raises(asyncio.CancelledError):
            await paying
    async with AsyncClient(cluster.urls) as client:
        assert (await payer.transfer(client, bob.address, 5)).duplicate
        assert await payer.balance(client) == 995
