"""Version 0.1, installed from this repository's history, beside today's nodes."""

import json
import subprocess

import pytest

from ledger.home.folder import Home
from tests.support.changing import add_candidate, change, propose
from tests.support.cluster import PATIENCE_S, Cluster, opener, wait_until
from tests.support.operators import fails, succeeds
from tests.system.compatibility.releases import install

FAULTS = "ledger_peer_faults_total"

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

CLIENT_PROGRAM = """
import sys
from ledger import Client, FailedError, NotFoundError, RefusedError, SetKey, Wallet

url, genesis, wallets = sys.argv[1:]
with Client(url, genesis=genesis, timeout_s=90) as client:
    savings = Wallet.open("savings", directory=wallets)
    receipt = savings.send(client, SetKey(key=b"colour", value=b"blue"))
    assert client.query("/kv", "colour").value == b"blue"
    assert client.receipt(receipt.hash).height == client.header(receipt.height).height
    assert next(client.events(receipt.height)).hash == client.block(receipt.height).hash
    assert savings.history(client)[0].hash == receipt.hash
    assert client.status().ready and client.evidence() == []
    for call, error in (
        (lambda: savings.transfer(client, savings.address, 10**9), RefusedError),
        (lambda: client.receipt(bytes(32)), NotFoundError),
    ):
        try:
            call()
        except error:
            continue
        sys.exit(f"no {error.__name__}")
    print(savings.balance(client))
"""


def test_a_running_network_is_upgraded_one_node_at_a_time(tmp_path):
    released = install("0.1", tmp_path)
    directory = tmp_path / "released"
    genesis, wallets = directory / "genesis.json", directory / "wallets"

    def run_released(program, *arguments):
        command = [released / program, *map(str, arguments)]
        return subprocess.check_output(command, cwd=tmp_path, text=True, timeout=2 * PATIENCE_S)

    def pay_through(index):
        where = ("--node", cluster.urls[index], "--genesis", genesis, "--wallets", wallets)
        payment = ("wallet", "send", "savings", 1, "--from", "treasury", "--timeout", PATIENCE_S)
        assert json.loads(run_released("ledger", *payment, *where, "--json"))["code"] == 0

    def is_linked(index):
        return all(peer["connected"] for peer in cluster.get(index, "/v1/status")["peers"])

    def faults(index):
        with opener.open(f"{cluster.urls[index]}/metrics") as answer:
            lines = answer.read().decode().splitlines()
        return sum(float(line.split()[1]) for line in lines if line.startswith(FAULTS))

    nodes = range(4)
    with Cluster(tmp_path) as cluster:
        place = ("--dir", directory, "--base-port", cluster.base_port)
        run_released("ledger", "testnet", *place, "--init-only")
        cluster.homes = [Home(directory / f"node{index}") for index in nodes]
        for index in nodes:
            cluster.launch(index, program=[released / "ledger"])
        for index in nodes:
            cluster.wait_for(index)

        for index in nodes:
            cluster.stop(index)
            # With one node down, every other is needed, and the slow path tosses the coin.
            pay_through((index + 1) % len(nodes))
            cluster.start(index)
            wait_until(lambda: all(map(is_linked, nodes)))
            cluster.agreed_blocks()
            pay_through(index)
            assert list(map(faults, nodes)) == [0] * len(nodes)
            if index == 2:
                early = (propose(cluster, 0, "--delta=1s"), "--home", cluster.homes[0].path)
                assert "release of node3 cannot" in fails("validators", "approve", *early, "--yes")

        assert "subset" in {block["path"] for block in cluster.agreed_blocks()}
        balance = run_released("python", "-c", CLIENT_PROGRAM, cluster.urls[0], genesis, wallets)
        assert balance == "1008\n"

        cluster.genesis_path = genesis
        newcomer = add_candidate(cluster)
        change(cluster.start(newcomer), [0, 1, 2], add=[newcomer], remove=[3])
        cluster.kill(2, 3)
        where = ("--node", cluster.urls[newcomer], "--genesis", genesis, "--wallets", wallets)
        succeeds("wallet", "send", "savings", 1, "--from=treasury", "--timeout", PATIENCE_S, *where)
