"""What a bug in a check or a query, or a killed node, does to real processes."""

import base64
import json
import resource
import socket
import threading
from contextlib import ExitStack, closing
from hashlib import sha256
from http.client import HTTPConnection
from random import Random

import pytest

from ledger.primitives.codes import Code
from tests.support.cluster import PATIENCE_S, Cluster, http, wait_until
from tests.support.processes import descendants, process_table
from tests.support.scripted_server import ScriptedServer, default_answer
from tests.support.wires import GREEDY
from tests.system.test_slow_reads import APPLICATION

pytestmark = pytest.mark.slow

#: Added to `APPLICATION`, whose class `Raw` then calls this `misbehave`.
FAULTS = """
def misbehave(how):
    if how.startswith(b"allocate"):
        bytearray(2**62)
    if how.startswith(b"killed"):  # as the kernel does to a process that fills the memory
        os.kill(os.getpid(), 9)
    if how.startswith(b"sleep"):
        time.sleep(10**6)
    while how.startswith(b"spin"):
        pass

class Kit(Application):
    def check(self, tx):
        self.state.set("checked", tx)
        misbehave(tx)

    def execute(self, tx):
        if tx.startswith(b"/"):
            Path(tx.decode()).touch()
            re.match("(a+)+b", "a" * 99)
        misbehave(tx.removeprefix(b"later "))

    @answers("/misbehave")
    def misbehave(self, how):
        misbehave(how)
"""


def node_of(directory, name, **env):
    (source := directory / "faulty.py").write_text(APPLICATION + FAULTS)
    return Cluster(directory, 1, f"{source}:{name}", env=env)


def result_code_of(cluster, path, body=None):
    status, answer = http(cluster.urls[0] + path, body)
    assert status == 400, answer
    return answer["error"]["result_code"]


def test_a_node_that_is_killed_in_a_block_takes_its_application_with_it(tmp_path):
    with node_of(tmp_path, "Kit") as cluster:
        cluster.start().submit(0, bytes(tmp_path / "entered"), wait="accepted")
        wait_until((tmp_path / "entered").exists)
        (application,) = descendants(cluster.processes[0].pid)
        cluster.processes[0].kill()
        wait_until(lambda: application not in process_table())
        wait_until(lambda: not cluster.homes[0].is_in_use())


def test_an_abci_block_is_finished_under_the_lock_of_its_killed_node(tmp_path):
    entered, release = threading.Event(), threading.Event()

    def finalize(request):
        if request.txs:
            server.requests.pop("commit", None)
            entered.set()
            release.wait(PATIENCE_S)
        return default_answer("finalize_block", request)

    with ScriptedServer() as server, Cluster(tmp_path, 1, server.address) as cluster:
        server.answers["finalize_block"] = finalize
        cluster.start().submit(0, b"tx", wait="accepted")
        assert entered.wait(PATIENCE_S)
        cluster.processes[0].kill()
        cluster.exit_status(0)
        assert cluster.homes[0].is_in_use() and "commit" not in server.requests
        release.set()
        wait_until(lambda: not cluster.homes[0].is_in_use())
        assert "commit" in server.requests


def test_the_application_restarts_beside_a_thousand_connections(tmp_path):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
    with node_of(tmp_path, "Kit", LEDGER_APP_TIME_LIMIT="2s") as cluster, ExitStack() as stack:
        address = ("127.0.0.1", cluster.start().peer_port(0) + 1)
        for _ in range(1015):
            stack.enter_context(socket.create_connection(address))
        assert result_code_of(cluster, "/v1/txs", b"sleep") == Code.OVER_LIMIT
        cluster.wait_for(0)
        assert cluster.submit(0, b"afterwards")["code"] == 0
        arguments = " ".join(descendants(cluster.processes[0].pid).values()).split()
        assert max(int(each) for each in arguments if each.isdecimal()) >= 1024


@pytest.mark.parametrize("how", ["allocate", "killed"])
@pytest.mark.parametrize("name", ["Kit", "Raw"])
def test_a_read_or_check_that_exhausts_memory_fails_alone(tmp_path, name, how):
    with node_of(tmp_path, name) as cluster:
        cluster.start()
        assert result_code_of(cluster, f"/v1/query?path=/misbehave&data={how}") == Code.CRASHED
        cluster.wait_for(0)
        results = cluster.submit_many(0, [b"before", how.encode(), b"after"])
        assert [each["code"] for each in results] == [0, Code.CRASHED, 0]
        if name == "Kit":
            dry_run = f"later {how}".encode()
            assert result_code_of(cluster, "/v1/txs/simulate", dry_run) == Code.CRASHED
            assert cluster.query(0, "/checked") is None
        assert cluster.log(0).count("raised MemoryError (") == (how == "allocate")
        cluster.stop(0)


def submit_as_another_client(cluster, txs):
    body = json.dumps({"txs": [base64.b64encode(tx).decode() for tx in txs]})
    port = cluster.peer_port(0) + 1
    with closing(HTTPConnection("127.0.0.1", port, source_address=(GREEDY, 0))) as connection:
        connection.request("POST", "/v1/txs/batch?timeout=0.1", body)
        connection.getresponse().read()


def test_checks_that_never_return_hold_up_only_their_own_client(tmp_path):
    txs = [b"spin %d" % number for number in range(1000)]

    def receipt(tx):
        return cluster.get(0, f"/v1/txs/{sha256(tx).hexdigest()}")

    with node_of(tmp_path, "Kit", LEDGER_APP_TIME_LIMIT="10m") as cluster:
        submit_as_another_client(cluster.start(), txs)
        assert cluster.submit(0, b"of another client")["code"] == 0
        assert receipt(txs[0])["status"] == "pending"
        cluster.stop(0)
        cluster.start(env={"LEDGER_APP_TIME_LIMIT": "3s"})
        assert cluster.submit(0, b"after a restart")["code"] == 0
        wait_until(lambda: receipt(txs[-1])["status"] == "refused")
        logs = [receipt(tx)["log"].split(",")[0] for tx in (*txs[:3], txs[-1])]
        assert (
            logs == ["its check took more than this node's limit of 3 s"] * 2 + ["not checked"] * 2
        )


def test_committed_transactions_sent_again_in_any_order_get_their_own_receipts(tmp_path):
    with Cluster(tmp_path, 1) as cluster:
        cluster.start()
        receipts = {}
        for block in range(20):
            txs = [b"%d=%d" % (block, number) for number in range(200)]
            receipts.update(zip(txs, cluster.submit_many(0, txs), strict=True))
        shuffled = Random(1).sample(list(receipts), len(receipts))
        expected = [receipts[tx] | {"duplicate": True} for tx in shuffled]
        assert cluster.submit_many(0, shuffled) == expected
