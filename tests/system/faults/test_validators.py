"""What validators live through: deaths, pauses, lost data, a wrong application, corrupt peers."""

import shutil
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from hashlib import sha256
from itertools import count
from pathlib import Path

import pytest

from tests.support.cluster import Cluster, http, run_ledger, txs_of, wait_until
from tests.support.proxy import Proxies

pytestmark = pytest.mark.slow

CORRUPT_NODE = [sys.executable, "-P", Path(__file__).with_name("corrupt_node.py")]


def status(cluster, index):
    return cluster.get(index, "/v1/status")


def has_committed(cluster, index, tx):
    _, receipt = http(f"{cluster.urls[index]}/v1/txs/{sha256(tx).hexdigest()}")
    return receipt.get("status") == "committed"


def assert_nobody_is_accused(cluster):
    for index in cluster.processes:
        assert cluster.get(index, "/v1/evidence") == {"evidence": []}


def await_contribution(cluster, index):
    """Commit at this node until a block shows that it signs again."""
    numbers = count()

    def contributes():
        receipt = cluster.submit(index, b"back=%d %d" % (time.time_ns(), next(numbers)))
        return index in cluster.get(index, f"/v1/blocks/{receipt['height']}")["contributors"]

    wait_until(contributes)


@contextmanager
def writing(cluster, indexes):
    """Keep a transaction on its way at each of these nodes. Yield the list of those committed."""
    stopping, committed = threading.Event(), []

    def write(index):
        while not stopping.is_set():
            tx = b"node%d=%d" % (index, time.time_ns())
            assert cluster.submit(index, tx)["code"] == 0
            committed.append(tx)

    with ThreadPoolExecutor() as pool:
        jobs = [pool.submit(write, index) for index in indexes]
        try:
            yield committed
        finally:
            stopping.set()
        for job in jobs:
            job.result()


def test_six_nodes_with_two_dead_resume_after_a_third_was_paused(tmp_path):
    with Cluster(tmp_path, 6, t_s=2, t_a=1, delta_ms=100) as cluster:
        cluster.start().submit(0, b"before=1")
        cluster.kill(1, 4)
        with writing(cluster, [0, 5]) as committed:
            wait_until(lambda: committed)
            cluster.signal(2, signal.SIGSTOP)
            cluster.submit(3, b"meanwhile=1", wait="accepted")
            wait_until(lambda: status(cluster, 0)["state"] == "stalled")  # for 50Δ, by now
            stalled_at = len(committed)
            cluster.signal(2, signal.SIGCONT)
            wait_until(lambda: len(committed) > stalled_at + 4)

        assert sorted(txs_of(cluster.agreed_blocks())) == sorted(
            [b"before=1", b"meanwhile=1", *committed]
        )
        assert_nobody_is_accused(cluster)


def test_a_transaction_commits_though_the_node_that_accepted_it_is_gone_for_good(tmp_path):
    with Cluster(tmp_path) as cluster:
        # Two validators can accept but not decide, and the others never hear from the origin.
        cluster.start(0, 1, ready=False)
        wait_until(lambda: status(cluster, 0)["state"] == "short_of_peers")
        assert cluster.submit(0, b"will=1", wait="accepted")["status"] == "accepted"
        cluster.kill(0, 1)
        shutil.rmtree(cluster.homes[0].data_dir)

        cluster.start(1, 2, 3)
        wait_until(lambda: has_committed(cluster, 3, b"will=1"))
        assert txs_of(cluster.agreed_blocks()) == [b"will=1"]


def test_a_validator_that_lost_what_it_signed_refuses_until_it_has_recovered(tmp_path):
    with Cluster(tmp_path) as cluster:
        home, backup, raw = cluster.homes[3], tmp_path / "backup", tmp_path / "raw"

        def put_back(source):
            cluster.submit(3, b"%d=signed after the copy" % time.time_ns())
            cluster.kill(3)
            shutil.rmtree(home.data_dir)
            if source:
                shutil.copytree(source, home.data_dir)

        def recover():
            cluster.start(3, flags=["--recover"])
            await_contribution(cluster, 3)

        cluster.start().submit(3, b"first=1")
        assert run_ledger("backup", "--home", home.path, backup).returncode == 0
        for source, reason in ((backup / "data", "came from `ledger backup`"), (None, "missing")):
            put_back(source)
            refusal = run_ledger("run", "--home", home.path)
            assert refusal.returncode == 1
            assert all(words in refusal.stderr for words in ("refuses", reason, "--recover"))
            recover()

        cluster.stop(3)
        shutil.copytree(home.data_dir, raw)
        cluster.start(3)
        put_back(raw)
        cluster.start(3, ready=False)
        wait_until(lambda: status(cluster, 3)["state"] == "halted")
        assert "older than its peers can prove" in status(cluster, 3)["waiting_for"]
        cluster.stop(3)
        recover()

        cluster.kill(0)  # so that no block can do without the recovered one
        assert cluster.submit(1, b"last=1")["code"] == 0
        executed = txs_of(cluster.agreed_blocks())
        assert len(executed) == len(set(executed))
        assert_nobody_is_accused(cluster)


def test_the_node_with_an_odd_result_halts_and_replays_once_the_application_is_mended(tmp_path):
    source = tmp_path / "stamp.py"
    source.write_text(
        "import os\n"
        "from ledger import Application\n"
        "class Stamp(Application):\n"
        "    def execute(self, tx):\n"
        "        zone = os.environ.get('ZONE', 'UTC') if tx == b'stamp' else 'UTC'\n"
        "        self.state.set(tx, zone)\n"
    )
    with Cluster(tmp_path, app=f"{source}:Stamp") as cluster:
        cluster.launch(3, env={"ZONE": "CET"})
        cluster.start(0, 1, 2).wait_for(3)
        cluster.submit(3, b"plain")
        height = cluster.submit(0, b"stamp")["height"]

        wait_until(lambda: status(cluster, 3)["state"] == "halted")
        odd, certified = status(cluster, 3), cluster.get(0, f"/v1/headers/{height}")
        assert odd["app_hash"] != certified["app_hash"]
        for named in (f"height {height}", odd["app_hash"], certified["app_hash"]):
            assert named in odd["waiting_for"]
        cluster.await_log(3, odd["waiting_for"])
        assert http(f"{cluster.urls[3]}/v1/query?path=/stamp")[0] == 503
        assert cluster.submit(1, b"the others go on")["code"] == 0

        cluster.stop(3)
        source.write_text(source.read_text().replace("os.environ.get('ZONE', 'UTC')", "'UTC'"))
        replay = run_ledger("replay", "--home", cluster.homes[3].path)
        assert replay.returncode == 0, replay.stderr
        cluster.start(3, env={"ZONE": "CET"})
        await_contribution(cluster, 3)
        assert txs_of(cluster.agreed_blocks())[:3] == [b"plain", b"stamp", b"the others go on"]
        assert_nobody_is_accused(cluster)


@pytest.mark.timeout(900)
def test_a_node_thousands_of_blocks_behind_catches_up_past_a_liar_and_a_staller(tmp_path):
    with Cluster(tmp_path) as cluster:
        cluster.launch(0, program=[*CORRUPT_NODE, "lie"])
        cluster.launch(1, program=[*CORRUPT_NODE, "stall"])
        cluster.start(2).wait_for(0)
        cluster.wait_for(1)
        with writing(cluster, [0, 1, 2]):
            while cluster.height(2) < 2000:
                reached = cluster.height(2)
                time.sleep(1)
                wait_until(lambda before=reached: cluster.height(2) > before)
            cluster.start(3, ready=False)
            wait_until(lambda: cluster.height(2) - 10 <= cluster.height(3), timeout_s=400)
            await_contribution(cluster, 3)

        cluster.await_log(3, "node0 sent an invalid message")
        cluster.await_log(1, "withheld a reply")
        assert b"forged=1" not in txs_of(cluster.agreed_blocks())


def test_a_flooding_validator_does_not_push_the_others_off_the_fast_path(tmp_path):
    # A wide Δ, so that a busy test machine still counts as a timely network.
    with Cluster(tmp_path, delta_ms=2000) as cluster:
        cluster.launch(0, program=[*CORRUPT_NODE, "flood"])
        cluster.start(1, 2, 3)
        for index in (1, 2, 3):
            wait_until(lambda i=index: all(p["connected"] for p in status(cluster, i)["peers"]))
        with writing(cluster, [1, 2, 3]) as committed:
            wait_until(lambda: len(committed) > 30)
        cluster.kill(0)
        assert {block["path"] for block in cluster.agreed_blocks()} == {"fast"}


def test_a_validator_cut_off_from_all_accepts_nothing_and_commits_it_afterwards(tmp_path):
    with Cluster(tmp_path, 3) as cluster, Proxies() as proxies:
        for index in range(3):
            cluster.launch(index, env=proxies.between(cluster, index))
        for index in range(3):
            cluster.wait_for(index)
        cluster.submit(0, b"before=1")
        proxies.cut([(0, 1), (0, 2)])
        answered, answer = http(f"{cluster.urls[0]}/v1/txs?timeout=1", b"alone=1")
        assert (answered, "still pending" in answer["error"]["message"]) == (504, True)
        cluster.submit(1, b"without=1")

        proxies.cut([])
        wait_until(lambda: has_committed(cluster, 2, b"alone=1"))
        assert txs_of(cluster.agreed_blocks()) == [b"before=1", b"without=1", b"alone=1"]
