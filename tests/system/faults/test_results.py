"""Two of four honest validators run other code, and each pair executes while the other is down."""

import re

import pytest

from ledger import Client
from tests.support.changing import await_status, status_of, upgrade
from tests.support.cluster import Cluster, http, run_ledger, txs_of, wait_until
from tests.support.operators import succeeds
from tests.system.compatibility.releases import install

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

OLD, NEW = (0, 1), (2, 3)
GROUPS = r"node0, node1 signed header \w+; node2, node3 signed"
SOURCE = """
import pathlib, time
from ledger import Application

class Stamp(Application):
    def execute(self, tx):
        while tx == b"stamp" and not pathlib.Path({gate!r}).exists():
            time.sleep(0.05)
        self.state.set(tx, {stamp!r} if tx == b"stamp" else "plain")
"""


class Network:
    def __init__(self, cluster, folder):
        self.cluster, self.folder = cluster, folder
        for index in range(4):
            self.install(index, "old" if index in OLD else "new")

    def install(self, index, stamp):
        source = self.folder / f"code{index}" / "stamp.py"
        source.parent.mkdir(exist_ok=True)
        source.write_text(SOURCE.format(gate=str(self.folder / "gate"), stamp=stamp))
        config = self.cluster.homes[index].path / "config.toml"
        config.write_text(re.sub(r"(?m)^app = .*$", f'app = "{source}:Stamp"', config.read_text()))

    def launch(self, indexes, **options):
        for index in indexes:
            self.cluster.launch(index, **options)
        for index in indexes:
            self.cluster.wait_for(index, "/healthz")

    def execute_apart(self, has_finished, **options):
        """All decide block 2, and each pair then executes it alone."""
        cluster = self.cluster
        self.launch(range(4), **options)
        cluster.wait_for(0)
        cluster.submit(0, b"first")
        cluster.submit(0, b"stamp", wait="accepted")
        for index in range(4):
            await_status(cluster, index, network_height=2)
        cluster.kill(*NEW)
        (self.folder / "gate").touch()
        wait_until(lambda: all(map(has_finished, OLD)))
        for index in OLD:
            cluster.stop(index)
        self.launch(NEW, **options)
        wait_until(lambda: all(map(has_finished, NEW)))
        self.launch(OLD, **options)

    def replay(self, index, *flags, status=0):
        """In a process of its own, which loads the code anew."""
        result = run_ledger("replay", "--home", self.cluster.homes[index].path, *flags)
        assert result.returncode == status, result.stderr
        return result.stderr

    def assert_one_result(self, *txs):
        cluster = self.cluster
        for index in range(4):
            cluster.wait_for(index)
        assert txs_of(cluster.agreed_blocks()) == [b"first", b"stamp", *txs]
        for url in cluster.urls:
            with Client(url, genesis=cluster.genesis_path) as client:
                assert client.query("/stamp").value == b"old"
                assert client.header(2).app_hash == client.block(2).app_hash


def found(tmp_path, **options):
    (tmp_path / "stamp.py").write_text(SOURCE.format(gate="", stamp=""))
    return Cluster(tmp_path, app=f"{tmp_path / 'stamp.py'}:Stamp", **options)


def test_in_protocol_2_all_stall_until_a_quorum_has_one_code(tmp_path):
    with found(tmp_path) as cluster:
        network = Network(cluster, tmp_path)
        network.execute_apart(lambda index: status_of(cluster, index).get("height") == 2)
        for index, url in enumerate(cluster.urls):
            wait_until(lambda u=url: re.search(GROUPS, str(http(f"{u}/readyz")[1])))
            assert http(f"{url}/readyz")[0] == 503
            assert status_of(cluster, index)["state"] == "stalled"
            assert http(f"{url}/v1/query?path=/stamp")[0] == 503
            assert http(f"{url}/v1/txs", b"refused")[0] == 503
        cluster.await_log(0, "the validators disagree on the result of block 2")

        for index in NEW:  # the second operator comes when the chain has gone on
            cluster.stop(index)
            network.install(index, "old")
            network.replay(index)
            cluster.start(index).wait_for(0)
            cluster.submit(0, b"after %d" % index)
        network.assert_one_result(b"after 2", b"after 3")


def test_a_chain_that_split_under_release_0_2_is_repaired_and_upgraded(tmp_path):
    released = [install("0.2", tmp_path) / "ledger"]
    with found(tmp_path, protocol=1, rules=()) as cluster:
        network = Network(cluster, tmp_path)

        def certified(index):
            has_executed = status_of(cluster, index).get("height") == 2
            return has_executed and cluster.get(index, "/v1/headers/2")["app_hash"]

        network.execute_apart(certified, program=released)
        for index in range(4):
            await_status(cluster, index, state="idle", height=2)
        assert certified(0) != certified(2)

        for index in range(4):
            cluster.stop(index)
        network.launch(range(4))
        for index in range(4):
            await_status(cluster, index, state="halted")
        reason = status_of(cluster, 3)["waiting_for"]
        keep = re.search(r"header (\w+) \(signed by node0, node1\)", reason)[1]

        cluster.stop(2)
        assert "does not give header" in network.replay(2, "--keep", keep, status=1)
        network.install(2, "old")
        assert f"gives header {keep}" in network.replay(2, status=1)
        network.replay(2, "--keep", keep)
        for index in OLD:
            cluster.stop(index)
            network.replay(index, "--keep", keep)
        cluster.start(0, 1, 2).submit(2, b"while node3 is still halted")
        cluster.stop(3)
        network.install(3, "old")
        network.replay(3, "--keep", keep)
        cluster.start(3)
        upgrade(cluster, range(4))
        network.assert_one_result(b"while node3 is still halted")
        cluster.stop(2)
        assert "Sound" in succeeds("verify", "--home", cluster.homes[2].path)
