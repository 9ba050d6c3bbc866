"""The RPC's limits that a real node takes too long to reach, over a chain without end."""

import asyncio
from types import SimpleNamespace

import pytest
from aiohttp import web

from ledger.errors import PrunedError
from ledger.models import Receipt
from ledger.node.api.comet import methods, websocket
from ledger.node.api.comet.routes import COMET_ROUTES
from ledger.node.api.guards import CONFIG
from ledger.node.api.route import SERVICE
from tests.support.waiting import happens


class EndlessChain:
    """Stands in for the node service. Each block has one large transaction."""

    height = 1_000_000

    def __init__(self):
        self.subscriber_left = asyncio.Event()
        self.pruned = False

    async def submit(self, txs, wait, timeout_s):
        await asyncio.Event().wait()

    async def open_block(self, height):
        if self.pruned:
            raise PrunedError(f"block {height} was pruned")
        return OneTx(height)

    async def follow(self, first):
        try:
            yield None
            while True:
                yield first
                first += 1
        finally:
            self.subscriber_left.set()


class OneTx:
    def __init__(self, height):
        self._height = height

    async def receipts(self, part):
        yield [receipt_at(self._height)]

    async def tx(self, index):
        return bytes(100_000)


def receipt_at(height):
    return Receipt(hash=bytes(32), status="committed", height=height, index=0, code=0)


@pytest.fixture
def chain():
    return EndlessChain()


@pytest.fixture
async def client(aiohttp_client, chain):
    api = web.Application()
    api[SERVICE] = chain
    api[CONFIG] = SimpleNamespace(api=SimpleNamespace(submit_token=None, cors_origins=[]))
    for route in COMET_ROUTES:
        api.router.add_route(route.method, route.path, route.serve)
    return await aiohttp_client(api)


async def subscribe(client):
    socket = await client.ws_connect("/websocket")
    await socket.send_json({"id": 1, "method": "subscribe", "params": ["tm.event='Tx'"]})
    assert (await socket.receive_json())["result"] == {}
    return socket


async def test_a_subscriber_that_stops_reading_is_disconnected(client, chain, monkeypatch):
    monkeypatch.setattr(websocket, "SEND_TIMEOUT_S", 0.2)
    socket = await subscribe(client)
    assert await happens(chain.subscriber_left)
    events = [message.json()["result"] async for message in socket if isinstance(message.data, str)]
    heights = [int(event["events"]["tx.height"][0]) for event in events]
    assert heights == list(range(chain.height + 1, chain.height + 1 + len(heights)))


async def test_a_subscriber_that_leaves_frees_its_place(client, chain):
    await (await subscribe(client)).close()
    assert await happens(chain.subscriber_left)


async def test_a_subscription_that_cannot_go_on_says_why(client, chain):
    chain.pruned = True
    error = (await (await subscribe(client)).receive_json())["error"]
    assert error["data"] == "subscription was canceled (reason: block 1000001 was pruned)"


@pytest.mark.parametrize("method", ["broadcast_tx_sync", "broadcast_tx_commit"])
async def test_a_broadcast_that_times_out_is_no_success(client, monkeypatch, method):
    monkeypatch.setattr(methods, "BROADCAST_TIMEOUT_S", 0.01)
    response = await client.get(f"/{method}?tx=0x00")
    assert response.status == 504
    assert "may yet commit" in (await response.json())["error"]["data"]
