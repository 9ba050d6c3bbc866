"""Queries and checks that are slow, or never return, on a real node."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ledger.primitives.codes import Code
from tests.support.cluster import Cluster, http, wait_until

APPLICATION = """
import os, re, threading, time
from pathlib import Path
from ledger import Application, RawApplication, answers
from ledger import BlockResult, Info, QueryResult, TxResult

def misbehave(how):
    if how == b"spin":
        while True:
            pass
    if how == b"sleep":
        time.sleep(10**6)
    if how == b"regex":
        re.match("(a+)+b", "a" * 99)
    if how == b"die":
        os._exit(9)

class Slow(Application):
    def check(self, tx):
        self.state.set("checked", tx)
        misbehave(tx)
        while tx == b"read":
            list(self.state.scan())
        until = time.thread_time() + 0.1
        while tx == b"laboured" and time.thread_time() < until:
            pass

    def execute(self, tx):
        for key in range(50):
            self.state.set(f"copy/{key}", tx)
        return threading.current_thread().name

    @answers("/misbehave")
    def misbehave(self, how):
        misbehave(how)

    @answers("/pid")
    def pid(self, data):
        return os.getpid()

    @answers("/gated")
    def gated(self, data):
        gate = Path(data.decode())
        gate.with_name("entered").touch()
        while not gate.exists():
            time.sleep(0.01)
        return b"".join({value for _, value in self.state.scan("copy/")})

class Raw(RawApplication):
    def info(self): return Info(0, b"")
    def init_chain(self, chain): return b""
    def check_tx(self, tx): return misbehave(tx) or TxResult()
    def finalize_block(self, block): return BlockResult([TxResult() for _ in block.txs], b"")
    def commit(self): pass
    def query(self, query): return misbehave(query.data) or QueryResult(b"fine")
"""


def node_of(directory, name, time_limit):
    (source := directory / "slow.py").write_text(APPLICATION)
    return Cluster(directory, 1, f"{source}:{name}", env={"LEDGER_APP_TIME_LIMIT": time_limit})


@pytest.fixture(scope="module")
def hasty(tmp_path_factory):
    with node_of(tmp_path_factory.mktemp("hasty"), "Slow", "1s") as cluster:
        yield cluster.start()


def error_of(cluster, path, body=None):
    status, answer = http(cluster.urls[0] + path, body)
    assert status == 400, answer
    return answer["error"]


def test_blocks_go_on_beside_a_query_which_keeps_its_height(tmp_path):
    with node_of(tmp_path, "Slow", "80s") as cluster, ThreadPoolExecutor() as pool:
        height = cluster.start().submit(0, b"old")["height"]
        cluster.stop(0)  # so that the query reads the disk, whose pages later flushes could reuse
        cluster.start()
        query = pool.submit(cluster.get, 0, f"/v1/query?path=/gated&data={tmp_path / 'gate'}")
        wait_until((tmp_path / "entered").exists)
        for number in range(30):
            cluster.submit(0, b"%d" % number * 10_000)
        assert cluster.query(0, "/copy", "7") == b"29" * 10_000
        (tmp_path / "gate").touch()
        assert (query.result()["height"], query.result()["value"]) == (height, "b2xk")
        assert cluster.query(0, "/gated", tmp_path / "gate") == b"29" * 10_000


def test_a_query_that_never_returns_gets_an_error(hasty):
    paths = [f"/v1/query?path=/misbehave&data={how}" for how in ("spin", "sleep", "regex")]
    with ThreadPoolExecutor() as pool:
        for error in pool.map(lambda path: error_of(hasty, path), paths):
            assert error["message"] == "the read took more than this node's limit of 1 s"
            assert error["result_code"] == Code.OVER_LIMIT
    assert hasty.query(0, "/misbehave") is None
    assert "starting the application again" not in hasty.log(0)


def test_a_query_that_kills_its_process_fails_alone(hasty):
    assert error_of(hasty, "/v1/query?path=/misbehave&data=die")["result_code"] == Code.CRASHED
    assert hasty.submit(0, b"after a death")["code"] == 0


def test_a_reader_serves_one_height_and_then_ends(hasty):
    first = int(hasty.query(0, "/pid"))
    hasty.submit(0, b"a new height")
    second = int(hasty.query(0, "/pid"))
    assert second != first
    wait_until(lambda: not any(Path(f"/proc/{pid}").exists() for pid in (first, second)))


def test_a_check_that_never_returns_is_refused_alone_and_leaves_no_writes(hasty):
    results = hasty.submit_many(0, [b"before", b"read", b"laboured", b"after"])
    assert [result["code"] for result in results] == [0, Code.OVER_LIMIT, 0, 0]
    assert results[1]["log"] == "its check took more than this node's limit of 1 s"
    assert hasty.query(0, "/checked") is None
    assert "starting the application again" not in hasty.log(0)


def test_the_application_runs_on_the_thread_with_the_fixed_stack(hasty):
    assert hasty.submit(0, b"which thread")["data"] == "YXBwbGljYXRpb24="  # application


@pytest.mark.parametrize("name", ["Slow", "Raw"])
def test_code_that_cannot_be_interrupted_costs_a_restart(tmp_path, name):
    with node_of(tmp_path, name, "500ms") as cluster:
        first = cluster.start().submit(0, b"first")
        assert error_of(cluster, "/v1/txs", b"sleep")["result_code"] == Code.OVER_LIMIT
        cluster.await_log(0, "could not be stopped after 0.5 s")
        cluster.wait_for(0)
        assert cluster.submit(0, b"second")["height"] > first["height"]
        assert (
            "limit of 0.5 s" in error_of(cluster, "/v1/query?path=/misbehave&data=spin")["message"]
        )
        assert cluster.submit(0, b"third")["code"] == 0
        cluster.stop(0)


def test_a_dry_run_has_the_time_limit_too(hasty):
    assert "limit of 1 s" in error_of(hasty, "/v1/txs/simulate", b"spin")["message"]


def test_a_raw_application_says_what_it_cannot_do(tmp_path):
    with node_of(tmp_path, "Raw", "10s") as cluster:
        cluster.start()
        for path, body in (
            ("/v1/scan?path=/a", None),
            ("/v1/txs/simulate", b"a"),
            ("/v1/app", None),
        ):
            assert "keeps a store of its own" in error_of(cluster, path, body)["message"]
