"""CometBFT's RPC on one real node, which drives an ABCI application and asks for a token."""

import json
import socket
from base64 import b64decode, b64encode
from contextlib import asynccontextmanager
from functools import partial
from itertools import count

import aiohttp
import pytest

from ledger.node.api.comet.routes import MAX_CALLS_PER_BATCH
from ledger.node.api.comet.websocket import MAX_SUBSCRIPTIONS_PER_CLIENT
from tests.support.cluster import PATIENCE_S, Cluster, http, wait_until
from tests.support.outside import (
    Program,
    broadcast,
    complaint,
    get,
    hash_of,
    post,
    pyabci_kvstore,
    result,
)

TOKEN = "a-token-for-the-tests"
AUTHORIZED = {"Authorization": f"Bearer {TOKEN}"}
ALLOWED_ORIGIN = "https://wallet.example"
send = partial(broadcast, headers=AUTHORIZED)
BROADCASTS = ["broadcast_tx_async", "broadcast_tx_sync", "broadcast_tx_commit"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    directory = tmp_path_factory.mktemp("rpc")
    origins = f"{ALLOWED_ORIGIN},http://localhost:*"
    env = {"LEDGER_API_SUBMIT_TOKEN": TOKEN, "LEDGER_API_CORS_ORIGINS": origins}
    env["LEDGER_EMPTY_BLOCK_INTERVAL"] = "0"  # so that the latest block is the test's own
    with (
        Program(pyabci_kvstore, directory / "app") as application,
        Cluster(directory, nodes=1, app=application.address, env=env) as cluster,
    ):
        yield cluster.start()
        assert "Traceback" not in cluster.log(0)


@pytest.fixture(scope="module")
def url(cluster):
    return cluster.urls[0]


@pytest.fixture(scope="module")
def colours(url):
    """Three blocks, as (height, index, tx). Each has 70 red transactions, then 10 blue."""
    places = []
    for block in range(3):
        txs = [b"c%d-%d=%b" % (block, n, b"red" if n < 70 else b"blue") for n in range(80)]
        body = json.dumps({"txs": [b64encode(tx).decode() for tx in txs]}).encode()
        _, answer = http(f"{url}/v1/txs/batch?wait=committed", body, AUTHORIZED)
        places += [
            (r["height"], r["index"], tx) for r, tx in zip(answer["results"], txs, strict=True)
        ]
    return places


def search(url, query, **params):
    found = result(post(url, "tx_search", query=query, **params))
    places = [(int(each["height"]), each["index"], b64decode(each["tx"])) for each in found["txs"]]
    return places, int(found["total_count"])


class Subscriber:
    def __init__(self, websocket):
        self.websocket = websocket
        self._ids = count()

    async def send(self, method, **params):
        call_id = next(self._ids)
        await self.websocket.send_json({"id": call_id, "method": method, "params": params})
        return call_id

    async def receive(self):
        return await self.websocket.receive_json(timeout=PATIENCE_S)

    async def call(self, method, **params):
        call_id = await self.send(method, **params)
        answer = await self.receive()
        assert answer["id"] == call_id
        return answer


@asynccontextmanager
async def subscriber(url, **options):
    async with (
        aiohttp.ClientSession() as session,
        session.ws_connect(f"{url}/websocket", **options) as websocket,
    ):
        yield Subscriber(websocket)


def test_a_transaction_by_url_can_be_read_back_everywhere(cluster, url):
    _, answer = http(f'{url}/broadcast_tx_commit?tx="name=satoshi"', headers=AUTHORIZED)
    committed = result(answer)
    height = committed["height"]
    assert (answer["id"], committed["hash"]) == (-1, hash_of(b"name=satoshi"))
    attribute = {"key": "key", "value": "name", "index": True}
    assert committed["tx_result"]["events"][0] == {"type": "app", "attributes": [attribute]}

    found = result(get(url, "tx", hash="0x" + committed["hash"]))
    assert (found["height"], b64decode(found["tx"])) == (height, b"name=satoshi")
    assert found["tx_result"] == committed["tx_result"]
    assert result(get(url, "block_results", height=height))["txs_results"] == [found["tx_result"]]

    ours, theirs = cluster.get(0, f"/v1/blocks/{height}"), result(get(url, "block", height=height))
    assert theirs["block_id"]["hash"] == ours["hash"].upper()
    assert theirs["block"]["data"]["txs"] == ours["txs"] == [found["tx"]]

    response = result(get(url, "abci_query", data='"name"'))["response"]
    assert (b64decode(response["value"]), response["height"]) == (b"satoshi", height)
    info = result(get(url, "abci_info"))["response"]
    assert b64decode(info["last_block_app_hash"]).hex() == ours["app_hash"]


def test_a_header_holds_the_outcome_of_the_block_before(cluster, url, colours):
    metas = result(get(url, "blockchain", minHeight=1, maxHeight=3))["block_metas"]
    assert [meta["header"]["height"] for meta in metas] == ["3", "2", "1"]
    assert metas[0]["header"]["last_block_id"] == metas[1]["block_id"]
    assert metas[0]["header"]["app_hash"] == cluster.get(0, "/v1/blocks/2")["app_hash"].upper()
    assert metas[2]["header"]["last_block_id"]["hash"] == ""


def test_a_commit_is_what_the_next_block_shows(url, colours):
    height = colours[0][0]
    found = result(get(url, "commit", height=height))
    assert found == {
        "signed_header": {
            "header": result(get(url, "header", height=height))["header"],
            "commit": result(get(url, "block", height=height + 1))["block"]["last_commit"],
        },
        "canonical": True,
    }
    assert result(get(url, "commit"))["canonical"] is False


@pytest.mark.parametrize("method", ["dump_consensus_state", "subscribe", "nonsense"])
def test_an_unknown_method_by_url_is_refused_as_by_post(url, method):
    status, answer = http(f"{url}/{method}?height=1")
    assert (status, answer["id"], answer["error"]) == (404, -1, post(url, method)["error"])
    assert (answer["error"]["code"], answer["error"]["message"]) == (-32601, "Method not found")


def test_queries_tell_absence_from_refusal(url):
    absent = result(post(url, "abci_query", data=b"nobody".hex()))["response"]
    assert (absent["code"], absent["value"], absent["log"]) == (0, None, "does not exist")
    refused = result(post(url, "abci_query", path="/refuse", data="00"))["response"]
    assert (refused["code"], refused["log"]) == (6, "no such path")


def test_a_refusal_carries_the_applications_code(url):
    checked = result(send(url, b"nonsense", "broadcast_tx_sync"))
    assert (checked["code"], checked["log"]) == (2, "write key=value")
    committed = result(send(url, b"nonsense"))
    assert (committed["check_tx"]["code"], committed["height"]) == (2, "0")


@pytest.mark.parametrize("method", BROADCASTS)
def test_a_refusal_by_the_node_never_looks_like_success(url, method):
    assert "empty" in complaint(send(url, b"", method))
    assert "over the limit" in complaint(send(url, b"a=" + bytes(1024 * 1024), method))


def test_a_repeated_transaction_gets_the_first_outcome(url):
    assert result(send(url, b"once=only")) == result(send(url, b"once=only"))


@pytest.mark.parametrize(
    ("tx", "told"),
    [
        (b"a:b", f"rewritten as {hash_of(b'a=b')}"),
        (b"poison=1", "left out"),
    ],
)
def test_a_client_is_told_what_became_of_a_dropped_transaction(url, tx, told):
    assert told in complaint(send(url, tx))
    assert told in complaint(get(url, "tx", hash="0x" + hash_of(tx)))
    assert told in complaint(post(url, "tx_search", query=f"tx.hash='{hash_of(tx)}'"))
    if tx == b"a:b":
        wait_until(lambda: "result" in get(url, "tx", hash="0x" + hash_of(b"a=b")))


@pytest.mark.parametrize("method", BROADCASTS)
async def test_no_way_of_broadcasting_gets_past_the_token(url, method):
    tx = method.encode() + b"=free"
    encoded = b64encode(tx).decode()
    assert "token" in complaint(post(url, method, tx=encoded))
    assert "token" in complaint(post(url, method, {"Authorization": "Bearer no"}, tx=encoded))
    assert http(f"{url}/{method}?tx=0x{tx.hex()}")[0] == 401
    _, (in_batch,) = http(
        url, json.dumps([{"id": 1, "method": method, "params": [encoded]}]).encode()
    )
    assert "token" in complaint(in_batch)
    async with subscriber(url) as client:
        assert "token" in complaint(await client.call(method, tx=encoded))
    assert "not found" in complaint(get(url, "tx", hash="0x" + hash_of(tx)))
    async with subscriber(url, headers=AUTHORIZED) as client:
        assert result(await client.call(method, tx=encoded))["hash"] == hash_of(tx)
    wait_until(lambda: "result" in get(url, "tx", hash="0x" + hash_of(tx)))


@pytest.mark.parametrize("order_by", ["asc", "desc"])
def test_searches_page_through_exactly_what_matches(url, colours, order_by):
    first, middle, last = colours[0][0], colours[80][0], colours[-1][0]
    red = [place for place in colours if place[2].endswith(b"red")]
    expectations = {
        "app.key='red'": red,
        f"tm.event='Tx' AND app.key='red' AND tx.height>{first}": red[70:],
        f"app.key='red' AND tx.height<={middle}": red[:140],
        "app.key='red' AND app.key='c1-3'": [colours[83]],
        "app.key='blue' AND app.key CONTAINS 'c2-'": colours[-10:],
        f"tx.height={middle}": colours[80:160],
        f"tx.height>={first} AND tx.height<{last + 1}": colours,
        f"tx.hash='{hash_of(colours[5][2]).lower()}'": [colours[5]],
        f"tx.hash='{hash_of(colours[5][2])}' AND app.key='blue'": [],
        "app.key='green'": [],
        f"app.key='red' AND tx.height>{10**30}": [],
    }
    for query, expected in expectations.items():
        ordered = expected[::-1] if order_by == "desc" else expected
        for page, start in enumerate(range(0, len(expected) or 1, 100), 1):
            found = search(url, query, page=str(page), per_page="500", order_by=order_by)
            assert found == (ordered[start : start + 100], len(expected)), query


def test_a_transaction_that_emits_a_term_twice_counts_once(url):
    for tx in (b"twin=twin", b"twin=other"):
        result(send(url, tx))
    assert search(url, "app.key='twin'", per_page=1)[1] == 2


@pytest.mark.parametrize(
    ("method", "params", "code", "cause"),
    [
        ("dump_consensus_state", {}, -32601, "this node has health"),
        ("subscribe", {"query": "tm.event='Tx'"}, -32601, "/websocket"),
        ("block", {"height": "x"}, -32602, "height"),
        ("block", {"height": str(2**64)}, -32602, "height"),
        ("block", {"height": "0"}, -32603, "no block 0"),
        ("block", {"height": "999999"}, -32603, "must be less than or equal to the current"),
        ("blockchain", {"minHeight": "3", "maxHeight": "2"}, -32603, "can't be greater"),
        ("broadcast_tx_sync", {"tx": "not base64"}, -32602, "tx"),
        ("tx", {"hash": "AAAA"}, -32602, "32 bytes"),
        ("block_by_hash", {"hash": "AAAA"}, -32602, "32 bytes"),
        ("block_search", {"query": "block.height='x'"}, -32603, "block.height must be compared"),
        ("block_search", {"query": "block.height=1", "page": "2"}, -32603, "within [1, 1] range"),
        ("header", {"height": "0"}, -32603, "no block 0"),
        ("tx_search", {"query": "app.key EXISTS"}, -32603, "a search needs"),
        ("tx_search", {"query": "tx.hash='AB'"}, -32603, "64 hex digits"),
        ("tx_search", {"query": "app.key='red'", "page": "9"}, -32603, "within [1, 7] range"),
        ("tx_search", {"query": "a" * 513}, -32602, "512"),
        ("validators", {"page": "2"}, -32603, "within [1, 1] range"),
    ],
)
def test_what_cannot_be_served_is_refused_with_its_cause(url, colours, method, params, code, cause):
    error = post(url, method, **params)["error"]
    assert error["code"] == code
    assert cause in error["data"]


@pytest.mark.parametrize(
    ("body", "code"),
    [
        (b"", -32700),
        (b'{"id": "\xff"}', -32700),
        (b"[" * 100_000, -32700),
        (b"[]", -32600),
        (b"3", -32600),
        (b'{"method": "health"}', -32600),
        (json.dumps([{"id": 1, "method": "health"}] * (MAX_CALLS_PER_BATCH + 1)).encode(), -32600),
        (b'{"id": 1, "method": "health", "params": 3}', -32602),
    ],
    ids=range(8),
)
def test_a_malformed_call_gets_a_json_rpc_error(url, body, code):
    assert http(url, body)[1]["error"]["code"] == code


def test_a_batch_is_answered_call_by_call(url):
    calls = [{"id": "a", "method": "health"}, 3, {"id": 2, "method": "validators", "params": []}]
    _, answers = http(url, json.dumps(calls).encode())
    assert [answer["id"] for answer in answers] == ["a", None, 2]
    assert (result(answers[0]), result(answers[2])["total"]) == ({}, "1")


async def test_a_subscription_gets_its_events_until_it_ends(url):
    async with subscriber(url) as client:
        query = "tm.event='Tx' AND app.key='watched'"
        subscribed = await client.call("subscribe", query=query)
        assert result(subscribed) == {}
        assert "already subscribed" in complaint(await client.call("subscribe", query=query))
        send(url, b"ignored=1")
        height = result(send(url, b"watched=1"))["height"]
        event = await client.receive()
        assert (event["id"], result(event)["query"]) == (subscribed["id"], query)
        assert result(event)["events"]["tx.hash"] == [hash_of(b"watched=1")]
        assert result(event)["data"]["value"]["TxResult"]["height"] == height

        assert result(await client.call("unsubscribe", query=query)) == {}
        assert "not found" in complaint(await client.call("unsubscribe", query=query))
        await client.call("subscribe", query="tm.event='NewBlock'")
        send(url, b"watched=2")
        value = result(await client.receive())["data"]["value"]
        assert value["block"] == result(get(url, "block"))["block"]
        assert result(await client.call("health")) == {}


async def test_subscriptions_are_limited_and_checked(url):
    async with subscriber(url) as client:
        for query in ("tm.event='Vote'", "tm.event='NewBlockHeader' AND block.height>1"):
            assert "can match no event" in complaint(await client.call("subscribe", query=query))
        for number in range(MAX_SUBSCRIPTIONS_PER_CLIENT):
            result(await client.call("subscribe", query=f"never.emitted={number}"))
        assert "may have 8" in complaint(await client.call("subscribe", query="one.more=1"))
        result(await client.call("unsubscribe_all"))
        result(await client.call("subscribe", query="one.more=1"))
        await client.websocket.send_str("{")
        assert (await client.receive())["error"]["code"] == -32700


async def test_a_reader_that_falls_behind_misses_nothing(url):
    """Ending one subscription while the socket is full must not disturb the other."""
    txs = [b"big%d=%b" % (number, b"x" * 500_000) for number in range(8)]
    async with subscriber(url) as client:
        client.websocket.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_RCVBUF, 65536
        )
        kept = (await client.call("subscribe", query="tm.event='Tx'"))["id"]
        await client.call("subscribe", query="tm.event='NewBlock'")
        for tx in txs:  # these calls block, so the client reads nothing meanwhile
            result(send(url, tx))
        await client.send("unsubscribe", query="tm.event='NewBlock'")
        received = []
        while len(received) < len(txs):
            if (event := await client.receive())["id"] == kept:
                received.append(b64decode(result(event)["data"]["value"]["TxResult"]["tx"]))
    assert received == txs


async def test_only_allowed_pages_may_open_the_websocket(url):
    for origin in (url, ALLOWED_ORIGIN, "http://localhost:5173"):
        async with subscriber(url, origin=origin) as client:
            assert result(await client.call("health")) == {}
    with pytest.raises(aiohttp.WSServerHandshakeError):
        async with subscriber(url, origin="https://other.example"):
            pass
    assert "takes a WebSocket" in http(f"{url}/websocket")[1]["error"]["message"]
