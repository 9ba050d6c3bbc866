"""The RPC as CosmJS sees it, and beside a real CometBFT node's."""

import shutil
import subprocess
from hashlib import sha256
from pathlib import Path

import aiohttp
import pytest

from tests.support.cluster import PATIENCE_S, Cluster, free_base_port, wait_until
from tests.support.outside import Program, binary_from, get, pyabci_kvstore, result

pytestmark = pytest.mark.slow

COSMJS = "@cosmjs/tendermint-rpc@0.39.0"


def test_cosmjs(tmp_path):
    assert shutil.which("npm"), "this test needs Node.js 20 or newer, with npm"
    install = ["npm", "install", "--prefix", tmp_path, "--ignore-scripts", "--no-audit", COSMJS]
    subprocess.run(install, check=True)
    script = shutil.copy(Path(__file__).with_name("cosmjs_client.cjs"), tmp_path)
    with Cluster(tmp_path) as cluster:
        address = cluster.start().urls[0].removeprefix("http://")
        run = subprocess.run(
            ["node", script, address], capture_output=True, text=True, timeout=PATIENCE_S
        )
        assert (run.returncode, run.stdout) == (0, "all calls answered\n"), run.stderr


def cometbft_node(port, directory):
    program = binary_from("LEDGER_TEST_COMETBFT")
    subprocess.run([program, "init", "--home", directory], check=True)
    return [
        *(program, "node", "--home", directory, "--proxy_app=kvstore", "--p2p.pex=false"),
        f"--rpc.laddr=tcp://127.0.0.1:{port}",
        f"--p2p.laddr=tcp://127.0.0.1:{free_base_port(1)}",
    ]


def fields(value, path):
    """Each leaf's path and JSON type. Commit signatures are left out: our blocks have none."""
    if isinstance(value, dict):
        return {path: "object"} | {
            inner: kind
            for name, each in value.items()
            if name != "signatures"
            for inner, kind in fields(each, f"{path}.{name}").items()
        }
    if isinstance(value, list) and value:
        return fields(value[0], f"{path}[]")
    return {path: type(value).__name__}


async def first_event(websocket, query, wanted):
    while True:
        event = result(await websocket.receive_json(timeout=PATIENCE_S))
        if event.get("query") == query and wanted(event["data"]["value"]):
            return event


async def answers_of(url):
    answers = {}
    result(get(url, "broadcast_tx_commit", tx='"first=block"'))
    async with aiohttp.ClientSession() as session:
        sockets = {}
        for kind in ("NewBlock", "NewBlockHeader", "Tx"):
            sockets[kind] = await session.ws_connect(f"{url}/websocket")
            params = {"query": f"tm.event='{kind}'"}
            call = {"jsonrpc": "2.0", "id": 1, "method": "subscribe", "params": params}
            await sockets[kind].send_json(call)
            answers["subscribe"] = await sockets[kind].receive_json()
        answers["sent"] = result(get(url, "broadcast_tx_commit", tx='"a=b"'))
        for kind, websocket in sockets.items():
            answers[kind] = await first_event(
                websocket,
                f"tm.event='{kind}'",
                lambda value: "block" not in value or value["block"]["data"]["txs"],
            )
    emitted = answers["Tx"]["events"]
    answers["Tx"]["events"] = {name: emitted[name] for name in ("tx.hash", "tx.height", "app.key")}
    height, tx_hash = answers["sent"]["height"], "0x" + sha256(b"a=b").hexdigest()
    wait_until(lambda: "result" in get(url, "tx", hash=tx_hash))
    calls = {
        "abci_query": {"data": '"a"'},
        "tx": {"hash": tx_hash},
        "tx_search": {"query": "\"app.key='a'\""},
        "block": {"height": height},
        "commit": {"height": height},
        "consensus_params": {"height": height},
        "genesis_chunked": {"chunk": 0},
        "net_info": {},
        "check_tx": {"tx": '"g=h"'},
        "block_results": {"height": height},
        "blockchain": {"minHeight": height, "maxHeight": height},
        "broadcast_tx_sync": {"tx": '"c=d"'},
        "broadcast_tx_async": {"tx": '"e=f"'},
    }
    plain = ("health", "status", "abci_info", "validators", "genesis", "num_unconfirmed_txs")
    for method in (*plain, *calls):
        answers[method] = result(get(url, method, **calls.get(method, {})))
    answers["error"] = get(url, "block", height=10**9)
    return {
        path: kind for name, each in answers.items() for path, kind in fields(each, name).items()
    }


async def test_answers_have_the_fields_and_types_of_a_real_cometbft_node(tmp_path):
    with Program(cometbft_node, tmp_path / "cometbft") as reference:
        theirs = await answers_of(f"http://127.0.0.1:{reference.port}")
    with (
        Program(pyabci_kvstore, tmp_path / "app") as application,
        Cluster(tmp_path, nodes=1, app=application.address) as cluster,
    ):
        ours = await answers_of(cluster.start().urls[0])
    assert {path: kind for path, kind in theirs.items() if ours.get(path) != kind} == {}
    # In a Tx event CometBFT leaves out what is zero or empty.
    assert [path for path in ours if path not in theirs and not path.startswith("Tx.data")] == []
