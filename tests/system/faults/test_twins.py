"""A leader that runs as twins, and times large batches with its proposals, forks nobody."""

import os
import shutil
import sys
from itertools import count

import pytest

from consensus.agreement.iteration import leader_coin_name
from consensus.validators.crypto import Ed25519Crypto
from ledger.home.folder import Home
from tests.support.cluster import Cluster, free_base_port, wait_until
from tests.support.proxy import Proxies

TWIN = [sys.executable, "-m", "tests.system.faults.twin_node"]
FAULTY = 2
RUNS = int(os.environ.get("TWIN_RUNS", "1"))


def first_leader(cluster):
    genesis, name = cluster.homes[0].load_genesis(), leader_coin_name(1, 1)
    keys = [
        Ed25519Crypto(genesis.committee(), home.load_identity(genesis)) for home in cluster.homes
    ]
    shares = {index: keys[index].make_share(name) for index in (0, 1)}
    return int.from_bytes(keys[0].combine_shares(name, shares), "big") % 3


def addresses(**ports):
    pairs = (f"{name}=127.0.0.1:{port}" for name, port in ports.items())
    return {"LEDGER_PEERS_ADDRESSES": ",".join(pairs)}


def start_with_twins(cluster, proxies):
    """Each honest validator links to a twin of its own, and to the other over 40 ms."""
    cluster.homes.append(Home(cluster.directory / "twin"))
    shutil.copytree(cluster.homes[FAULTY].path, cluster.homes[3].path)
    port, nowhere = free_base_port(1), proxies.add("nowhere", 0)
    proxies.cut(["nowhere"])
    cluster.urls.append(f"http://127.0.0.1:{port}")
    listening = {
        "LEDGER_API_LISTEN": f"127.0.0.1:{port}",
        "LEDGER_PEERS_LISTEN": f"127.0.0.1:{port - 1}",
    }
    far = [proxies.add(index, cluster.peer_port(index)) for index in (0, 1)]
    cluster.launch(0, env=addresses(node1=far[1]))
    cluster.launch(1, env=addresses(node0=far[0], node2=port - 1))
    cluster.launch(FAULTY, env=addresses(node1=nowhere), program=TWIN)
    cluster.launch(3, env=addresses(node0=nowhere) | listening, program=TWIN)
    for index in range(4):
        cluster.wait_for(index)
    wait_until(
        lambda: all(
            peer["connected"] for i in (0, 1) for peer in cluster.get(i, "/v1/status")["peers"]
        )
    )


@pytest.mark.slow
@pytest.mark.parametrize("fast_path", [False, True])
@pytest.mark.parametrize("run", range(RUNS))
def test_the_honest_validators_commit_the_same_block(tmp_path, run, fast_path):
    clusters = (Cluster(tmp_path / str(each), nodes=3, fast_path=fast_path) for each in count())
    led_by_twins = next(each for each in clusters if first_leader(each) == FAULTY)
    with Proxies(delay_s=0.04) as proxies, led_by_twins as cluster:
        start_with_twins(cluster, proxies)
        cluster.submit(0, b"key=value")
        wait_until(lambda: cluster.height(1))
        assert len({cluster.get(index, "/v1/blocks/1")["hash"] for index in (0, 1)}) == 1
        wait_until(lambda: any("node2 signed conflicting" in cluster.log(i) for i in (0, 1)))
        assert not any("halted" in cluster.log(index) for index in (0, 1))
