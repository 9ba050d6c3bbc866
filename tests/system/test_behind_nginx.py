"""Every kind of connection to a node, busy and idle, through a plain `proxy_pass`."""

import asyncio
import json
from base64 import b64decode
from contextlib import aclosing

import aiohttp
import pytest

from app.interface import MAX_TX_BYTES
from ledger import AsyncClient, Client, RefusedError
from ledger.errors import TooLargeError
from tests.support.cluster import PATIENCE_S, Cluster, http, opener, run_ledger, wait_until
from tests.support.nginx import nginx, nginx_for_tcp
from tests.support.outside import get, post, result

pytestmark = pytest.mark.slow

PAST_NGINX_TIMEOUT_S = 65
SUBSCRIBE = {"id": 1, "method": "subscribe", "params": ["tm.event='Tx'"]}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    env = {"LEDGER_STORAGE_SNAPSHOT_INTERVAL": "2"}
    with Cluster(tmp_path_factory.mktemp("behind"), nodes=1, env=env) as cluster:
        yield cluster.start()
        assert "Traceback" not in cluster.log(0)


@pytest.fixture(params=["/", "/chain/"])
def url(request, cluster, tmp_path):
    with nginx(tmp_path / "nginx", cluster.urls[0], request.param) as proxy:
        yield proxy.url


def unique(url, text):
    return f"{url}/{text}=1".encode()


async def next_block(stream):
    async with asyncio.timeout(PATIENCE_S):
        while not (line := await stream.content.readline()).startswith(b"data: "):
            assert line, "the stream has ended"
    return json.loads(line.removeprefix(b"data: "))


async def next_tx(websocket):
    event = await websocket.receive_json()
    return b64decode(event["result"]["data"]["value"]["TxResult"]["tx"])


def test_requests_and_probes(cluster, url):
    assert http(f"{url}/v1/txs?wait=committed", b"\xff/ %=" + url.encode())[1]["code"] == 0
    assert b64decode(http(f"{url}/v1/query?path=/kv&data=%FF%2F%20%25")[1]["value"]) == url.encode()
    assert result(get(url, "health")) == result(post(f"{url}/", "health")) == {}
    for path in ("/", "/explorer/main.js", "/healthz", "/readyz", "/metrics", "/openapi.json"):
        with opener.open(url + path) as answer:
            assert answer.read()


def test_the_largest_transaction_goes_in_and_its_block_comes_out(cluster, url):
    tx = unique(url, "large").ljust(MAX_TX_BYTES, b"x")
    with Client(url, genesis=cluster.genesis_path) as client:
        assert client.block(client.submit(tx).height).txs == [tx]
        with pytest.raises(RefusedError, match="key=value"):
            client.submit(b"x" * MAX_TX_BYTES)
        with pytest.raises(TooLargeError, match="a proxy"):
            client.submit_many([tx, tx])


async def test_busy_streams_deliver_each_event_at_once(cluster, url):
    async with (
        aiohttp.ClientSession() as session,
        session.get(f"{url}/v1/events") as stream,
        session.ws_connect(f"{url}/websocket") as websocket,
    ):
        await websocket.send_json(SUBSCRIBE)
        await websocket.receive_json()
        for number in range(30):
            receipt = cluster.submit(0, tx := unique(url, number))
            assert (await next_block(stream))["receipts"] == [receipt]
            assert await next_tx(websocket) == tx


def test_an_observer_joins_follows_and_forwards_full_batches(cluster, url):
    for number in range(3):
        cluster.submit(0, unique(url, f"before {number}"))
    wait_until(lambda: cluster.get(0, "/v1/snapshots")["snapshots"])
    observer = cluster.add_observer([url])
    joined = run_ledger("join", "--home", cluster.homes[observer].path, "--from", url)
    assert joined.returncode == 0, joined.stderr
    cluster.start(observer)
    sizes = [MAX_TX_BYTES, *[100_000] * 15]
    txs = [unique(url, f"on {at}").ljust(size, b"x") for at, size in enumerate(sizes)]
    receipts = cluster.submit_many(observer, txs)
    assert [receipt.get("code") for receipt in receipts] == [0] * len(txs)
    places = [(receipt["height"], receipt["index"]) for receipt in receipts]
    assert places == sorted(places)
    cluster.stop(observer)


async def test_idle_connections_outlast_the_proxys_timeout(tmp_path):
    """The second validator stays away meanwhile, so a submission has to wait that long too."""
    with (
        Cluster(tmp_path, nodes=2).start() as cluster,
        nginx(tmp_path / "nginx", cluster.urls[0]) as proxy,
    ):
        observer = cluster.add_observer([proxy.url])
        cluster.start(observer).stop(1)
        async with (
            aiohttp.ClientSession() as session,
            session.get(f"{proxy.url}/v1/events") as stream,
            session.ws_connect(f"{proxy.url}/websocket") as websocket,
            AsyncClient(proxy.url, timeout_s=200) as client,
            aclosing(client.events(1)) as blocks,
        ):
            await websocket.send_json(SUBSCRIBE)
            await websocket.receive_json()
            waits = asyncio.gather(
                client.submit(b"a=b"), anext(blocks), next_tx(websocket), return_exceptions=True
            )
            await asyncio.sleep(PAST_NGINX_TIMEOUT_S)
            await asyncio.to_thread(cluster.start, 1)
            receipt, block, tx = await waits
            assert (block.txs, tx) == ([b"a=b"], b"a=b")
            assert (await next_block(stream))["height"] == receipt.height
        wait_until(lambda: cluster.height(observer) == receipt.height)
        assert "timed out" not in (proxy.directory / "error.log").read_text()


def test_validators_link_through_a_tcp_proxy(tmp_path):
    with (
        Cluster(tmp_path, nodes=2) as cluster,
        nginx_for_tcp(tmp_path / "before0", cluster.peer_port(0)) as before0,
        nginx_for_tcp(tmp_path / "before1", cluster.peer_port(1)) as before1,
    ):
        cluster.launch(0, env={"LEDGER_PEERS_ADDRESSES": f"node1=127.0.0.1:{before1.port}"})
        cluster.launch(1, env={"LEDGER_PEERS_ADDRESSES": f"node0=127.0.0.1:{before0.port}"})
        cluster.wait_for(0)
        assert cluster.submit(0, b"large=".ljust(MAX_TX_BYTES, b"x"))["code"] == 0
