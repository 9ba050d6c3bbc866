"""What a peer, a client or the machine can do to a node. Each docstring is a row of the report.

Each checks that the node did the work, since a refusal would hold the loop for no time at all.
"""

import asyncio
import base64
import json
import os
import resource
import shutil
import signal
import ssl
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import aiohttp

from consensus.limits import WINDOW
from ledger.formats.payload import MAX_BATCH_TXS
from ledger.models import MAX_BODY_BYTES, MAX_TXS_PER_REQUEST
from tests.support.cluster import PATIENCE_S, http, opener, wait_until
from tests.support.wires import Wires, get
from tests.system.holds.stage import PROBED, Stage

TX_BYTES = 250
ORIGINS = (1, 2, 3)


def txs(count, kind=b"small", size_bytes=TX_BYTES):
    return [(kind + b" " + os.urandom(size_bytes))[:size_bytes] for _ in range(count)]


def batch_body(many):
    return json.dumps({"txs": [base64.b64encode(tx).decode() for tx in many]}).encode()


def download(stage, path, body=None):
    """Return the size of the answer."""
    with opener.open(stage.urls[0] + path, body, timeout=PATIENCE_S) as answer:
        return sum(map(len, iter(lambda: answer.read(1024 * 1024), b"")))


def idle(stage):
    """Nothing, for comparison"""
    with stage.measuring(0):
        time.sleep(2)


def full_windows(stage):
    """Three origins with full windows, until all is executed"""
    # Two validators can certify batches, but decide nothing.
    for origin in ORIGINS:
        for index in range(4):
            runs = index in (origin, origin % 3 + 1)
            stage.signal(index, signal.SIGCONT if runs else signal.SIGSTOP)
        for _ in range(WINDOW // 2):
            url = f"{stage.urls[origin]}/v1/txs/batch?timeout=0.3"
            assert http(url, batch_body(txs(2 * MAX_BATCH_TXS)))[0] == 200
    for index in (1, 2, 3):
        stage.signal(index, signal.SIGSTOP)
    stage.signal(0, signal.SIGCONT)
    with stage.measuring(0):
        for index in ORIGINS:
            stage.signal(index, signal.SIGCONT)
        wait_until(lambda: not any(stage.get(i, "/v1/status")["mempool_txs"] for i in ORIGINS))
        stage.await_height(0, max(map(stage.height, ORIGINS)))
    assert stage.largest_block()["tx_count"] >= 7 * MAX_BATCH_TXS


def large_submissions(stage):
    """Four requests of 10,000 transactions at once, until committed"""
    bodies = [batch_body(txs(MAX_TXS_PER_REQUEST)) for _ in range(4)]
    with stage.measuring(0), ThreadPoolExecutor() as pool:
        path = f"/v1/txs/batch?wait=committed&timeout={PATIENCE_S}"
        sizes = list(pool.map(lambda body: download(stage, path, body), bodies))
    assert min(sizes) > 100 * MAX_TXS_PER_REQUEST


def refused_submissions(stage):
    """10,000 transactions that are refused"""
    with stage.measuring(0):
        results = stage.submit_many(0, [b""] * MAX_TXS_PER_REQUEST)
    assert {result["status"] for result in results} == {"refused"}


def costly_bodies(stage):
    """Bodies of 4 MiB with a million JSON values"""
    with stage.measuring(0):
        for value in (b"[]", b"0", b'""'):
            values = b",".join([value] * (MAX_BODY_BYTES // 3 - 100))
            for path, body in (
                ("/", b"[%s]" % values),
                ("/", b'{"id":1,"method":"health","params":[%s]}' % values),
                ("/v1/txs/batch", b'{"txs":[%s]}' % values),
            ):
                assert "error" in http(stage.urls[0] + path, body)[1]


def rpc_blocks(stage):
    """One POST of 20 RPC `block` calls for the largest block"""
    block = stage.largest_block()
    call = {"id": 1, "method": "block", "params": {"height": block["height"]}}
    with stage.measuring(0):
        assert download(stage, "/", json.dumps([call] * 20).encode()) > block["tx_count"] * TX_BYTES


def large_answers(stage):
    """That block with its receipts, by each route"""
    block = stage.largest_block()
    height = block["height"]
    with stage.measuring(0):
        for path in (f"/v1/blocks/{height}?receipts=true", f"/block_results?height={height}"):
            assert download(stage, path) > block["tx_count"] * 100
        assert download(stage, "/blockchain")


def large_search(stage):
    """A `tx_search` that finds 24 transactions of 1 MB"""
    for _ in range(8):
        stage.submit_many(0, txs(3, b"large", 1_000_000))
    with stage.measuring(0):
        assert download(stage, "/tx_search?query=%22tx.kind='large'%22") > 24_000_000


def websocket(stage):
    """The largest block and its results over a WebSocket"""
    block = stage.largest_block()

    async def ask():
        async with (
            aiohttp.ClientSession() as session,
            session.ws_connect(stage.urls[0] + "/websocket", max_msg_size=0) as link,
        ):
            for method in ("block", "block_results"):
                await link.send_json({"id": 1, "method": method, "params": [block["height"]]})
                assert len(await link.receive_str()) > block["tx_count"] * 100

    with stage.measuring(0):
        asyncio.run(ask())


def cold_feed(stage):
    """A cold feed page, with the largest block"""
    block = stage.largest_block()
    stage.restart_cold(0)
    with stage.measuring(0):
        assert download(stage, f"/v1/feed?from={block['height']}") > block["tx_count"] * TX_BYTES


def first_requests(stage):
    """The first status, metrics, OpenAPI document and explorer page"""
    with stage.measuring(0):
        for path in ("/v1/status", "/metrics", "/openapi.json", "/", "/status", "/v1/evidence"):
            assert download(stage, path)


def cold_fetches(stage):
    """Cold FetchBatches, from a validator that has lost its data"""
    height = stage.height(0)
    stage.stop(3)
    shutil.rmtree(stage.homes[3].data_dir)
    stage.restart_cold(0, 1, 2)
    with stage.measuring(0, 1, 2):
        stage.start(3, flags=["--recover"], ready=False)
        stage.await_height(3, height)


def observer(stage):
    """An observer, as it checks, stores and executes the whole chain"""
    index, height = stage.add_observer([stage.urls[0]]), stage.height(0)
    stage.signal(0, signal.SIGSTOP)
    stage.start(index, ready=False)
    with stage.measuring(index):
        stage.signal(0, signal.SIGCONT)
        stage.await_height(index, height)
    stage.stop(index)


def handshakes(stage):
    """500 TLS handshakes at once on the peer port, from 250 addresses"""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    hello = ssl.MemoryBIO()
    with suppress(ssl.SSLWantReadError):
        context.wrap_bio(ssl.MemoryBIO(), hello).do_handshake()
    greeting = hello.read()
    with Wires(stage.peer_port(0)) as wires:
        opened = [wires.open(source=f"127.0.0.{2 + n % 250}") for n in range(500)]
        time.sleep(0.5)
        with stage.measuring(0):
            for wire in opened:
                wire.sendall(greeting)
            assert all(wire.recv(1) for wire in opened)


def crowds(stage):
    """500 connections that send at once: requests, then bodies in chunks of one byte"""
    chunked = b"POST / HTTP/1.1\r\nHost: node\r\nTransfer-Encoding: chunked\r\n\r\n"
    with stage.measuring(0):
        for said in (get("/healthz") * 30, chunked + b"1\r\n \r\n" * 2000 + b"0\r\n\r\n"):
            with Wires(stage.peer_port(0) + 1) as wires:
                opened = [wires.open() for _ in range(500)]
                time.sleep(0.2)
                for wire in opened:
                    wire.sendall(said)
                assert all(wire.recv(1) for wire in opened)


def unread_output(stage):
    """Output to a pipe that nobody reads"""
    with Stage(stage.directory.with_name("unread"), nodes=1) as alone:
        alone.processes[0] = node = subprocess.Popen(
            [*PROBED, "run", "--home", alone.homes[0].path, "--log-level", "debug"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | alone.probed(0),
            start_new_session=True,
        )
        with node.stdout:
            wait_until(lambda: b"the application is at" in node.stdout.readline())
            with alone.measuring(0):
                for tx in txs(30, b"say"):
                    assert alone.submit(0, tx)["code"] == 0
        stage.longest_s = alone.longest_s


def few_descriptors(stage):
    """1,020 idle API connections with 1,024 descriptors, until a peer has linked"""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    with Stage(stage.directory.with_name("few"), nodes=2) as pair:
        pair.launch(0, program=["prlimit", "--nofile=1024", *PROBED])
        pair.wait_for(0, "/healthz")
        with pair.measuring(0), Wires(pair.peer_port(0) + 1) as wires:
            for _ in range(1020):
                wires.open()
            pair.start(1)
        stage.longest_s = pair.longest_s


#: Those after `full_windows` use the blocks that it made.
INPUTS = [
    idle,
    full_windows,
    large_submissions,
    refused_submissions,
    costly_bodies,
    rpc_blocks,
    large_answers,
    large_search,
    websocket,
    cold_feed,
    first_requests,
    cold_fetches,
    observer,
    handshakes,
    crowds,
    unread_output,
    few_descriptors,
]
