"""The answers to `POST /v1/txs`, over one kept-alive connection."""

import asyncio
import json
from contextlib import asynccontextmanager
from hashlib import sha256
from types import SimpleNamespace

import pytest

from app.interface import TxResult
from ledger.executor.messages import Verdicts
from ledger.home.config import Config
from ledger.node.api.live_config import LiveConfig
from ledger.node.api.server import build_api
from ledger.node.core.mempool import Mempool
from ledger.node.core.metrics import Metrics
from ledger.node.net.listening import listening
from tests.support.cluster import PATIENCE_S, free_base_port

TOKEN = "Authorization: Bearer secret\r\n"


class Node:
    """A real mempool behind the real API. A batch is accepted when the test says so."""

    def __init__(self):
        self.mempool = Mempool(self, Metrics(), 100, 2**20)
        self.port = free_base_port(1)
        self.submit = self.mempool.submit
        self.genesis = SimpleNamespace(hash=bytes(32))

    async def call(self, request):
        return Verdicts(
            {at: TxResult(7, "no") for at, tx in enumerate(request.txs) if tx == b"bad"}, {}
        )

    async def until_checked(self):
        assert await self.mempool.filled.until(lambda: self.mempool.unbatched, PATIENCE_S)

    async def accept(self):
        await self.until_checked()
        self.mempool.accept_batch(sha256(await self.mempool.take_batch()).digest())

    @asynccontextmanager
    async def connection(self):
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
        try:
            async with asyncio.timeout(PATIENCE_S):
                link = SimpleNamespace(write=writer.write, answer=lambda: read_answer(reader))
                link.write(b"GET /healthz HTTP/1.1\r\nHost: node\r\n\r\n")
                await link.answer()
                yield link
        finally:
            writer.close()


@pytest.fixture
async def node():
    node = Node()
    config = LiveConfig(Config(api={"listen": f"127.0.0.1:{node.port}", "submit_token": "secret"}))
    api = build_api(node, config, Metrics(), pytest.fail)
    checking = asyncio.create_task(node.mempool.run())
    async with listening(api, config.api.listen, None, 8, 1024, "api.listen"):
        yield node
    checking.cancel()


def post(tx, query="", headers=TOKEN):
    head = f"POST /v1/txs{query} HTTP/1.1\r\nHost: node\r\n{headers}Content-Length: {len(tx)}"
    return f"{head}\r\n\r\n".encode() + tx


async def read_answer(reader):
    status, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
    headers = dict(line.split(": ", 1) for line in lines)
    body = await reader.readexactly(int(headers["Content-Length"]))
    headers.pop("Server", None)
    assert headers.pop("Date")
    return status, headers, json.loads(body)


async def test_an_accepted_transaction_is_answered_with_its_hash(node):
    async with node.connection() as link:
        link.write(post(b"a"))
        await node.accept()
        status, _, body = await link.answer()
    assert status == "HTTP/1.1 200 OK"
    assert body == {"hash": sha256(b"a").hexdigest(), "status": "accepted"}


@pytest.mark.parametrize(
    ("tx", "query", "token", "status"),
    [
        (b"a", "", TOKEN, 200),
        (b"bad", "", TOKEN, 400),
        (b"a", "?wait=committed&timeout=0.01", TOKEN, 504),
        (b"a", "?wiat=committed", TOKEN, 400),
        (b"a", "", "", 401),
        (b"a", "", "Authorization: Bearer wrong\r\n", 401),
        (b"a", "", TOKEN + "Content-Encoding: gzip\r\n", 400),
        (b"", "", TOKEN, 400),
    ],
)
async def test_each_other_outcome_has_its_status(node, tx, query, token, status):
    async with node.connection() as link:
        link.write(post(b"a"))
        await node.accept()
        await link.answer()
        link.write(post(tx, query, token))
        assert (await link.answer())[0].startswith(f"HTTP/1.1 {status} ")


async def test_a_full_mempool_says_when_to_come_back(node):
    node.mempool.restore([b"%d" % number for number in range(100)], is_checked=True)
    async with node.connection() as link:
        link.write(post(b"c"))
        status, headers, _ = await link.answer()
    assert (status, headers["Retry-After"]) == ("HTTP/1.1 429 Too Many Requests", "1")


async def test_requests_sent_ahead_are_answered_in_order(node):
    async with node.connection() as link:
        link.write(post(b"a"))
        await node.until_checked()
        link.write(b"GET /healthz HTTP/1.1\r\nHost: node\r\n\r\n" + post(b"bad"))
        async with node.connection():  # by whose answer the node has read the above
            await node.accept()
        bodies = [(await link.answer())[2] for _ in range(3)]
        assert [body.get("status") for body in bodies] == ["accepted", "ok", None]
        for _ in range(100):  # more than aiohttp's parser lets go unconsumed
            link.write(post(b"a"))
            assert (await link.answer())[2]["duplicate"]


async def test_each_request_of_a_connection_has_its_own_timeout(node):
    async with node.connection() as link:
        for tx, timeout_s in (b"bad", 0.2), (b"a", 0.3), (b"bad", 300), (b"a", 0.01):
            began_s = asyncio.get_running_loop().time()
            link.write(post(tx, f"?timeout={timeout_s}"))
            status, _, _ = await link.answer()
            if tx == b"a":
                assert "504" in status
                assert asyncio.get_running_loop().time() - began_s >= timeout_s - 0.002


async def test_a_client_that_hangs_up_is_forgotten(node):
    async with node.connection() as link:
        link.write(post(b"a"))
        await node.until_checked()
    (entry,) = node.mempool.unaccepted()
    async with asyncio.timeout(PATIENCE_S):
        while entry.waiters:
            await asyncio.sleep(0.001)
