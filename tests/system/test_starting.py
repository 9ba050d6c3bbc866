"""A node that cannot start or go on says why, with no traceback, and loses nothing."""

import os
import signal
import socket
from pathlib import Path

import aiohttp
import pytest

from ledger.home import tls
from tests.support.cluster import Cluster, http, run_ledger, wait_until


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path, nodes=1) as cluster:
        yield cluster


def refusal(home, *flags):
    result = run_ledger("run", "--home", home.path, *flags)
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr


@pytest.mark.parametrize(("offset", "setting"), [(0, "peers.listen"), (1, "api.listen")])
def test_a_port_in_use(cluster, offset, setting):
    port = cluster.peer_port(0) + offset
    with socket.create_server(("127.0.0.1", port)):
        message = refusal(cluster.homes[0])
    assert f"127.0.0.1:{port}: the port is in use" in message
    assert setting in message


def test_a_home_that_another_process_holds(cluster):
    cluster.start()
    assert "in use by another process" in refusal(cluster.homes[0])
    assert cluster.submit(0, b"still=here")["code"] == 0


def test_an_application_that_does_not_exist(cluster):
    assert "missing.py" in refusal(cluster.homes[0], "--app", "missing.py:App")


def test_sigterm_stops_cleanly_and_the_node_goes_on_where_it_was(cluster):
    height = cluster.start().submit(0, b"kept=1")["height"]
    cluster.stop(0)
    cluster.start()
    cluster.await_log(0, f"the application is at height {height}")
    assert cluster.submit(0, b"next=1")["height"] == height + 1
    assert cluster.query(0, "/kv", "kept") == b"1"


def application_pid(cluster):
    pid = cluster.processes[0].pid
    return int(Path(f"/proc/{pid}/task/{pid}/children").read_text())


needs_proc = pytest.mark.skipif(
    not Path("/proc/thread-self/children").exists(), reason="finds child processes through /proc"
)


@needs_proc
def test_the_node_dies_with_its_application(cluster):
    os.kill(application_pid(cluster.start()), signal.SIGKILL)
    assert cluster.exit_status(0) == 1
    assert "the application process was killed by signal 9" in cluster.log(0)
    assert "Traceback" not in cluster.log(0)


@needs_proc
def test_the_application_dies_with_its_node(cluster):
    command_line = Path(f"/proc/{application_pid(cluster.start())}/cmdline")
    cluster.processes[0].kill()
    wait_until(lambda: not (command_line.exists() and command_line.read_bytes()))


def test_a_lone_node_is_not_ready_and_its_mempool_is_bounded(tmp_path):
    with Cluster(tmp_path, env={"LEDGER_MEMPOOL_MAX_TXS": "1"}) as cluster:
        url = cluster.start(0, ready=False).urls[0]
        wait_until(lambda: cluster.get(0, "/v1/status")["state"] == "short_of_peers")
        status, answer = http(f"{url}/readyz")
        assert status == 503
        assert "no link to node1, node2, node3" in answer["error"]["message"]

        status, answer = http(f"{url}/v1/txs?timeout=0.1", b"a=1")
        assert (status, answer["error"]["code"]) == (504, "timeout")
        status, answer = http(f"{url}/v1/txs", b"b=1")
        assert (status, answer["error"]["code"]) == (429, "busy")

        cluster.start(1, 2)
        assert cluster.submit(0, b"a=1")["duplicate"]
        assert cluster.submit(0, b"b=1")["code"] == 0


@pytest.mark.parametrize(
    ("header", "subject"), [("Ledger-Protocol", "protocol version"), ("Ledger-Genesis", "genesis")]
)
async def test_a_peer_with_another_version_or_genesis_is_named(tmp_path, header, subject):
    with Cluster(tmp_path, nodes=2) as cluster:
        cluster.start(1, ready=False)
        home = cluster.homes[0]
        genesis = home.load_genesis()
        headers = {"Ledger-Protocol": "1", "Ledger-Genesis": genesis.hash.hex(), header: "999"}
        async with aiohttp.ClientSession() as session:
            with pytest.raises(aiohttp.WSServerHandshakeError) as refused:
                await session.ws_connect(
                    f"wss://127.0.0.1:{cluster.peer_port(1)}/consensus",
                    headers=headers,
                    ssl=tls.client_context(home, genesis.validators[1].as_card()),
                )
        assert refused.value.status == 409
        wait_until(lambda: f"no link to node0: it has another {subject}: 999" in cluster.log(1))


def test_a_node_of_another_network_is_named(tmp_path):
    with Cluster(tmp_path / "a", nodes=2) as ours, Cluster(tmp_path / "b", nodes=2) as theirs:
        theirs.start(1, ready=False)
        address = f"node1=127.0.0.1:{theirs.peer_port(1)}"
        ours.start(0, ready=False, env={"LEDGER_PEERS_ADDRESSES": address})
        ours.await_log(0, "it has another genesis")
        assert not theirs.get(1, "/v1/status")["peers"][0]["connected"]
        assert "Traceback" not in ours.log(0) + theirs.log(1)
