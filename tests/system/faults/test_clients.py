"""A greedy client on a real node: it is refused in time, and the others are still served."""

import json
import random
import signal
import time
from base64 import b64decode, b64encode
from hashlib import sha256

import aiohttp
import pytest

from ledger.formats.payload import MAX_BATCH_TXS
from ledger.models import MAX_BODY_BYTES
from ledger.node.api.answers import MAX_ANSWER_BYTES_HELD
from ledger.node.api.bodies import MAX_JSON_VALUES
from ledger.node.api.comet.routes import MAX_BATCH_ANSWER_BYTES
from ledger.node.api.events import STALL_TIMEOUT_S
from ledger.node.api.sharing import MAX_BODY_BYTES_HELD, MAX_WEBSOCKETS
from ledger.node.core.service import MAX_SUBSCRIBERS
from ledger.node.net.connections import IDLE_GRACE_S, MAX_HEADERS
from tests.support.cluster import Cluster, http, opener, wait_until
from tests.support.wires import Wires, answer_on, get, process_of, raw_post, readable, response_on

MAX_CONNECTIONS = 300
MIB = 1024 * 1024
MANY = [b"many %d" % n for n in range(3 * MAX_BATCH_TXS - 7)]
LARGE = [b"large " + random.Random(n).randbytes(1_000_000) for n in range(8)]

#: It keeps nothing. While the gate file exists it executes nothing, and the next block grows.
APPLICATION = """
import os, time
from ledger import Application
class Gated(Application):
    def execute(self, tx):
        self.emit("tx", kind=tx.partition(b" ")[0].decode())
    def finalize_block(self, block):
        while os.path.exists(os.environ["GATE"]):
            time.sleep(0.02)
        return super().finalize_block(block)
"""


@pytest.fixture(scope="module")
def gate(tmp_path_factory):
    return tmp_path_factory.mktemp("clients") / "gate"


@pytest.fixture(scope="module")
def cluster(gate):
    source = gate.with_name("gated.py")
    source.write_text(APPLICATION)
    env = {
        "GATE": str(gate),
        "LEDGER_API_MAX_CONNECTIONS": str(MAX_CONNECTIONS),
        "LEDGER_MEMPOOL_MAX_TXS": "16000",
    }
    with Cluster(gate.parent, nodes=1, app=f"{source}:Gated", env=env) as cluster:
        cluster.start()
        cluster.submit_many(0, MANY[:10_000])
        cluster.submit_many(0, MANY[10_000:])
        for tx in LARGE:
            cluster.submit(0, tx)
        yield cluster
        assert "Traceback" not in cluster.log(0)


@pytest.fixture
def wires(cluster):
    """Afterwards the node must have let go of every connection."""
    with Wires(cluster.peer_port(0) + 1) as wires:
        yield wires
    wait_until(lambda: len(process_of(cluster).net_connections("tcp")) <= 2, timeout_s=30)


def assert_others_are_served(cluster):
    assert cluster.submit(0, b"modest %d" % time.time_ns())["code"] == 0


def batch(txs):
    return json.dumps({"txs": [b64encode(tx).decode() for tx in txs]}).encode()


def events_of(stream):
    fields = {}
    for line in stream:
        name, _, value = line.rstrip(b"\n").partition(b": ")
        fields[name] = value
        if line == b"\n" and b"data" in fields:
            yield fields.pop(b"event").decode(), json.loads(fields.pop(b"data"))


@pytest.mark.parametrize(
    "said",
    [b"GET /v1/sta", raw_post("/v1/txs", b"a", length=9), get("/v1/feed?from=999999")],
    ids=["half a line", "half a body", "a long poll"],
)
def test_one_address_cannot_hold_every_connection(cluster, wires, said):
    for _ in range(MAX_CONNECTIONS + 20):
        wires.open(said)
    assert_others_are_served(cluster)
    wait_until(lambda: len(process_of(cluster).net_connections("tcp")) <= MAX_CONNECTIONS + 2)


def test_behind_one_address_idle_connections_give_way_and_busy_ones_do_not(cluster, wires):
    idle = wires.open()
    for _ in range(MAX_CONNECTIONS - 1):
        wires.open(raw_post("/v1/txs", b"a", length=9))
    time.sleep(IDLE_GRACE_S)
    wait_until(lambda: wires.open(raw_post("/v1/txs", b"a", length=9)) and readable([idle]))
    assert idle.recv(1) == b""

    refusal = response_on(wires.open(get("/healthz")))
    assert (refusal.status, refusal.headers["Retry-After"]) == (503, "1")
    assert "too many connections" in json.loads(refusal.read())["error"]["message"]
    refusal.close()


def test_endless_headers_are_refused(wires):
    headers = b"".join(b"X-%d: y\r\n" % n for n in range(MAX_HEADERS + 1))
    with response_on(wires.open(b"GET /healthz HTTP/1.1\r\n" + headers + b"\r\n")) as response:
        assert response.status == 400


def test_large_bodies_past_one_address_s_share_are_refused_unread(cluster, wires):
    share = MAX_BODY_BYTES_HELD // MAX_BODY_BYTES * 7 // 8
    uploads = [
        wires.open(raw_post("/v1/txs/batch", b"{", MAX_BODY_BYTES)) for _ in range(share + 5)
    ]
    wait_until(lambda: len(readable(uploads)) == 5)
    for wire in readable(uploads):
        status, answer = answer_on(wire)
        assert (status, answer["error"]["code"]) == (429, "busy")
    assert cluster.submit(0, b"other ".ljust(MIB, b"x"))["code"] == 0


def test_one_address_cannot_fill_the_mempool(cluster, wires, gate):
    def send(number):
        txs = [b"greedy %d %d" % (number, n) for n in range(2000)]
        return answer_on(wires.open(raw_post("/v1/txs/batch?timeout=0.001", batch(txs))))

    gate.touch()
    try:
        assert [send(number)[0] for number in range(7)] == [200] * 7
        status, answer = send(7)
        assert (status, "its share" in answer["error"]["message"]) == (429, True)
        others = batch([b"other %d" % n for n in range(2000)])
        assert http(f"{cluster.urls[0]}/v1/txs/batch?timeout=0.001", others)[0] == 200
        assert http(f"{cluster.urls[0]}/v1/txs", b"one too many")[0] == 429
    finally:
        gate.unlink()
    wait_until(lambda: cluster.get(0, "/v1/status")["mempool_txs"] == 0)
    assert send(7)[0] == 200
    assert_others_are_served(cluster)


@pytest.mark.parametrize(
    ("request_", "limit"),
    [
        (get("/v1/events"), MAX_SUBSCRIBERS),
        (
            get("/websocket")[:-2]
            + b"Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
            + b"Sec-WebSocket-Key: %s\r\n\r\n" % b64encode(bytes(16)),
            MAX_WEBSOCKETS,
        ),
    ],
    ids=["events", "websocket"],
)
def test_one_address_cannot_take_every_subscription(wires, request_, limit):
    def is_let_in(wire):
        return wire.recv(12) in (b"HTTP/1.1 200", b"HTTP/1.1 101")

    assert all(is_let_in(wires.open(request_)) for _ in range(limit * 7 // 8))
    assert answer_on(wires.open(request_))[0] == 429
    assert is_let_in(wires.open(request_, source="127.0.0.1"))


def test_a_block_read_in_pieces_is_whole(cluster):
    last = cluster.get(0, f"/v1/txs/{sha256(MANY[-1]).hexdigest()}")["height"]
    blocks = [cluster.get(0, f"/v1/blocks/{height}?body=true") for height in range(1, last + 1)]
    assert [b64decode(tx) for block in blocks for tx in block["txs"]] == MANY
    for block in blocks:
        assert [(r["index"], r["tx"], r["hash"]) for r in block["receipts"]] == [
            (index, tx, sha256(b64decode(tx)).hexdigest()) for index, tx in enumerate(block["txs"])
        ]
    part = cluster.get(0, "/v1/blocks/1?body=true&offset=250&limit=300")
    assert part == blocks[0] | {name: blocks[0][name][250:550] for name in ("txs", "receipts")}


@pytest.mark.parametrize(("kind", "txs"), [("large", LARGE), ("many", MANY[:25])], ids=["8", "25"])
def test_a_search_with_bodies_is_whole(cluster, kind, txs):
    found = cluster.get(0, f"/v1/txs?event=tx.kind={kind}&body=true&limit=25")["results"]
    assert [b64decode(receipt["tx"]) for receipt in found] == txs


async def test_an_rpc_answer_sent_in_pieces_is_whole_by_every_way_in(cluster):
    blocks = [cluster.get(0, f"/v1/blocks/{height}") for height in (1, 2)]
    block = max(blocks, key=lambda each: each["tx_count"])
    calls = [
        {"id": m, "method": m, "params": [block["height"]]} for m in ("block", "block_results")
    ]
    _, by_post = http(cluster.urls[0], json.dumps(calls).encode())
    assert by_post[0]["result"]["block"]["data"]["txs"] == block["txs"]
    assert len(by_post[1]["result"]["txs_results"]) == block["tx_count"] >= MAX_BATCH_TXS
    async with (
        aiohttp.ClientSession() as session,
        session.ws_connect(cluster.urls[0] + "/websocket", max_msg_size=0) as link,
    ):
        for call, answer in zip(calls, by_post, strict=True):
            await link.send_json(call)
            assert await link.receive_json() == answer
            by_get = cluster.get(0, f"/{call['method']}?height={block['height']}")
            assert by_get["result"] == answer["result"]


def test_calls_past_the_limit_of_a_batch_s_answer_are_not_run(cluster):
    search = {"id": 1, "method": "tx_search", "params": {"query": "tx.kind='large'"}}
    late = {"id": 2, "method": "broadcast_tx_sync", "params": [b64encode(b"late").decode()]}
    fitting = MAX_BATCH_ANSWER_BYTES // (sum(map(len, LARGE)) * 4 // 3) + 1
    _, (*found, refused) = http(cluster.urls[0], json.dumps([search] * fitting + [late]).encode())
    assert [b64decode(each["tx"]) for each in found[-1]["result"]["txs"]] == LARGE
    assert (refused["id"], refused["error"]["data"][:7]) == (2, "not run")
    assert http(f"{cluster.urls[0]}/v1/txs/{sha256(b'late').hexdigest()}")[0] == 404


@pytest.mark.parametrize("path", ["/", "/v1/txs/batch"])
def test_a_body_with_too_many_values_is_refused(cluster, path):
    status, answer = http(cluster.urls[0] + path, batch([b""] * MAX_JSON_VALUES))
    assert (status, f"over {MAX_JSON_VALUES} values" in str(answer["error"])) == (400, True)


@pytest.mark.slow
def test_answers_that_nobody_reads_hold_bounded_memory(cluster, wires):
    before = process_of(cluster).memory_info().rss
    search = "/v1/txs?event=tx.kind=large&body=true"
    downloads = [wires.open(get(search)) for _ in range(100)]  # over 1 GB in all
    wait_until(lambda: len(readable(downloads)) == len(downloads))
    assert {wire.recv(12) for wire in downloads} == {b"HTTP/1.1 200", b"HTTP/1.1 429"}
    assert len(cluster.get(0, search)["results"]) == len(LARGE)
    assert process_of(cluster).memory_info().rss - before < 2 * MAX_ANSWER_BYTES_HELD


@pytest.mark.parametrize(
    ("path", "repeats"),
    [
        ("/v1/status", 30),
        ("/v1/feed?from=1", 10),
        ("/v1/blocks/1?receipts=true", 2),
        ("/v1/txs?event=tx.kind=many&body=true&limit=100", 2),
        ("/block_results?height=1", 2),
    ],
)
def test_a_commit_overtakes_a_flood_that_came_first(cluster, wires, path, repeats):
    """Each connection of the flood ends in a transaction, so the chain shows who came first."""
    mark = b"flood %d " % time.time_ns()
    cluster.signal(0, signal.SIGSTOP)
    try:
        for n in range(200):
            wires.open(get(path) * repeats + raw_post("/v1/txs", mark + b"%d" % n))
    finally:
        cluster.signal(0, signal.SIGCONT)
    first = cluster.height(0) + 1
    last = cluster.submit(0, b"modest %d" % time.time_ns())["height"]
    blocks = [cluster.get(0, f"/v1/blocks/{height}") for height in range(first, last + 1)]
    assert sum(block["tx_count"] for block in blocks) < 100


@pytest.mark.slow
def test_a_slow_subscriber_is_cut_off_while_a_fast_one_survives_large_blocks(cluster, wires):
    last = cluster.height(0)

    def read_all(first):
        with opener.open(f"{cluster.urls[0]}/v1/events?from={first}", timeout=90) as stream:
            for kind, block in events_of(stream):
                assert (kind, len(block["receipts"])) == ("block", block["tx_count"])
                yield block
                if block["height"] == last:
                    return

    with response_on(wires.open(get("/v1/events?from=1"))) as slow:
        everything = list(read_all(1))
        assert [block["height"] for block in everything] == list(range(1, last + 1))
        time.sleep(2 * STALL_TIMEOUT_S)
        *received, (kind, last_event) = events_of(slow)

    assert (kind, last_event["error"]["code"]) == ("error", "too_slow")
    resumed = read_all(last_event["error"]["resume_from"])
    assert [*(block for _, block in received), *resumed] == everything
