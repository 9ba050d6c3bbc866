"""A port with TLS carries any amount both ways, and a failed handshake costs only its own place."""

import asyncio
import os

import aiohttp
import pytest
from aiohttp import web

from ledger.home import tls
from ledger.node.net import listening
from ledger.util.hostport import HostPort
from tests.support.cluster import Cluster, cards_in


@pytest.fixture
async def port(tmp_path):
    """Yield the number of an echoing port that takes one connection, and a way to use it."""

    async def echo(request):
        assert request.secure
        return web.Response(body=await request.content.read())

    async def ask(body):
        async with aiohttp.request("POST", url, data=body, connector=connector) as answer:
            return await answer.read()

    cluster, application = Cluster(tmp_path, nodes=1), web.Application()
    application.router.add_post("/", echo)
    home, cards = cluster.homes[0], cards_in(cluster.homes[0].load_genesis())
    address = HostPort("127.0.0.1", cluster.peer_port(0))
    url, context = f"https://{address}/", tls.server_context(home, cards)
    async with (
        listening.listening(application, address, context, 1, 1024, "peers.listen"),
        aiohttp.TCPConnector(ssl=tls.client_context(home, cards[0])) as connector,
    ):
        yield address.port, ask


async def test_a_large_body_comes_back_whole(port):
    _, ask = port
    for body in (os.urandom(1_000_000), b"and the connection goes on"):
        assert await ask(body) == body


@pytest.mark.parametrize("hello", [b"GET / HTTP/1.1\r\n\r\n", b"\x16\x03\x01"])
async def test_a_bad_or_endless_handshake_is_closed(port, hello, monkeypatch):
    number, ask = port
    with monkeypatch.context() as patch:
        patch.setattr(listening, "TLS_HANDSHAKE_TIMEOUT_S", 0.1)
        reader, writer = await asyncio.open_connection("127.0.0.1", number)
        writer.write(hello)
        await reader.read()
        writer.close()
    assert await ask(b"next") == b"next"
