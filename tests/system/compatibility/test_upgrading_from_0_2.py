"""A network of version 0.2 under load takes this release node by node, and then protocol 2."""

import json
import subprocess

import pytest

from ledger import Client
from ledger.home.folder import Home
from ledger.primitives.rules import RULES
from tests.support.changing import (
    add_candidate,
    approve,
    await_status,
    change,
    propose,
    propose_upgrade,
    status_of,
)
from tests.support.cluster import PATIENCE_S, Cluster, wait_until
from tests.support.operators import fails, succeeds
from tests.system.compatibility.releases import install
from tests.system.faults.chaos import await_recovery, check
from tests.system.faults.load import BALANCES, Load
from tests.system.faults.witnessed_node import WITNESSED

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

NODES = range(4)


class Network:
    """The cluster, with what its operators and the users of version 0.2 type."""

    def __init__(self, cluster, tmp_path):
        self.cluster, self.released = cluster, install("0.2", tmp_path) / "ledger"
        directory, state = tmp_path / "released", tmp_path / "state.json"
        state.write_text(json.dumps({"balances": BALANCES}))
        place = ("--dir", directory, "--base-port", cluster.base_port, "--app-state", state)
        self.run_released("testnet", *place, "--init-only").check_returncode()
        cluster.homes = [Home(directory / f"node{index}") for index in NODES]
        cluster.genesis_path = directory / "genesis.json"
        for index in NODES:
            snapshots = {"LEDGER_STORAGE_SNAPSHOT_INTERVAL": "3"}
            cluster.launch(index, program=[self.released], env=snapshots)

    def run_released(self, *arguments):
        command = [self.released, *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE_S)

    def released_client(self, *arguments):
        return self.run_released(*arguments, "--node", self.cluster.urls[0])

    def restart(self, index):
        """On this release, which takes no more snapshots here."""
        self.cluster.stop(index)
        self.cluster.launch(index, program=WITNESSED)
        self.cluster.wait_for(index)

    def approve(self, terms, index, expect=succeeds):
        home = self.cluster.homes[index].path
        return expect("upgrade", "approve", terms, "--home", home, "--yes")

    def upgrade_status(self):
        return json.loads(succeeds("upgrade", "status", "--node", self.cluster.urls[0], "--json"))


def test_nothing_is_lost_and_what_stays_behind_is_told_that_it_is_too_old(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "user"))
    with Cluster(tmp_path) as cluster:
        network = Network(cluster, tmp_path)
        verifying = ("status", "--verify", "--genesis", cluster.genesis_path)
        with Load(cluster, seed=1) as load:
            await_recovery(cluster, load)
            wait_until(lambda: cluster.get(0, "/v1/snapshots")["snapshots"])
            for index in NODES[:3]:
                network.restart(index)
                await_recovery(cluster, load)
            change(cluster, [0, 1, 3], "--delta=150ms")  # which both releases take part in
            await_status(cluster, 2, epoch=1)

            terms = propose_upgrade(cluster, 0)
            wait_until(lambda: network.upgrade_status()["too_old"] == ["node3"])
            assert "node3 is too old for protocol 2" in network.approve(terms, 0, expect=fails)
            assert (
                "has version 2"
                in network.run_released(
                    "validators", "approve", terms, "--home", cluster.homes[3].path
                ).stderr
            )
            network.restart(3)
            assert "ledger upgrade" in cluster.log(3)

            for index in (0, 1):
                assert "upgrades to" in network.approve(terms, index)
            cluster.kill(1)
            await_recovery(cluster, load)
            cluster.launch(1, program=WITNESSED)
            await_recovery(cluster, load)
            assert network.released_client(*verifying).returncode == 0
            assert network.upgrade_status()["protocol"] == 1

            network.approve(terms, 2)
            for index in NODES:
                await_status(cluster, index, epoch=2, protocol=2, rules=list(RULES))
            assert "In effect: epoch 2" in network.approve(terms, 3)
            await_recovery(cluster, load)

        assert "this client is too old" in network.released_client(*verifying).stderr
        assert network.released_client("validators", "list").returncode == 0
        newcomer = add_candidate(cluster)
        cluster.launch(newcomer, program=[network.released])
        approve(cluster, propose(cluster, 0, add=[newcomer]), 0, 1, 2)
        wait_until(lambda: "too old for protocol 2" in str(status_of(cluster, 0)["changes"]))
        cluster.await_log(newcomer, "another protocol version: 2")
        wait_until(lambda: "this client is too old" in status_of(cluster, newcomer)["waiting_for"])
        cluster.stop(newcomer)
        with Client(cluster.urls, genesis=cluster.genesis_path) as client:
            assert [each.protocol for each in client.epochs()] == [1, 1, 2]
            began, last = client.epochs()[-1].first_height, client.block()
            assert len(client.header(last.height).signatures) >= 3

        observer = cluster.add_observer(cluster.urls[:1])
        assert cluster.get(0, "/v1/snapshots")["snapshots"][-1]["height"] < began - 1
        succeeds("join", "--home", cluster.homes[observer].path)
        await_status(cluster.start(observer), observer, protocol=2, height=cluster.height(0))
        assert cluster.get(observer, "/v1/status")["first_height"] > 1
        cluster.stop(observer)
        joined = cluster.homes[observer]
        del cluster.homes[len(NODES) :]  # `check` is for validators

        check(cluster, load.history)
        for home in (cluster.homes[3], joined):
            succeeds("verify", "--home", home.path)
            assert "the format 'chain 3'" in network.run_released("run", "--home", home.path).stderr
        succeeds("replay", "--home", cluster.homes[3].path)
