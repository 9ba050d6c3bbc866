"""Four real nodes, each driving an ABCI server that was written elsewhere."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from hashlib import sha256
from itertools import count
from threading import Event

import pytest

from tests.support.cluster import Cluster, http, txs_of, wait_until
from tests.support.outside import Program, abci_cli_kvstore, pyabci_kvstore

pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize("command", [abci_cli_kvstore, pyabci_kvstore]),
]


@pytest.fixture
def applications(command, tmp_path):
    with ExitStack() as running:
        yield [running.enter_context(Program(command, tmp_path / f"app{i}")) for i in range(4)]


@pytest.fixture
def cluster(applications, tmp_path):
    addresses = [each.address for each in applications]
    with Cluster(tmp_path, app=addresses, env={"LEDGER_EMPTY_BLOCK_INTERVAL": "0"}) as cluster:
        yield cluster.start()


def require_agreement(cluster, txs):
    """The applications hash their count of transactions, so one executed twice would show."""
    wait_until(lambda: all(cluster.query(i, "/store", txs[-1].split(b"=")[0]) for i in range(4)))
    assert sorted(txs_of(cluster.agreed_blocks())) == sorted(txs)
    for key, value in (tx.split(b"=") for tx in txs):
        assert [cluster.query(i, "/store", key) for i in range(4)] == [value] * 4


def advance(cluster):
    height = cluster.height(0)
    wait_until(lambda: cluster.height(0) >= height + 3)


def test_nodes_agree_on_plain_rewritten_and_binary_transactions(cluster):
    txs = [b"from%d=here" % index for index in range(4)] + [b"\xff\xfe=\x80"]
    for index, tx in enumerate(txs):
        assert cluster.submit(index % 4, tx)["code"] == 0
    receipt = cluster.submit(1, b"a:b")
    assert (receipt["status"], receipt["replaced_by"]) == ("rewritten", sha256(b"a=b").hexdigest())
    assert http(f"{cluster.urls[2]}/v1/txs", b"nonsense")[1]["error"]["result_code"] == 2
    require_agreement(cluster, [*txs, b"a=b"])


def test_nodes_survive_kills_under_load(cluster, applications):
    txs, enough = [], Event()

    def load():
        for number in count():
            if enough.wait(0.02):
                return
            txs.append(b"key%d=value%d" % (number, number))
            assert cluster.submit(0, txs[-1])["code"] == 0

    def kill_application(index):
        applications[index].kill()
        wait_until(lambda: "ABCI application" in cluster.get(index, "/v1/status")["waiting_for"])
        assert http(f"{cluster.urls[index]}/readyz")[0] == 503
        advance(cluster)

    with ThreadPoolExecutor() as pool:
        loading = pool.submit(load)
        try:
            advance(cluster)
            kill_application(1)
            applications[1].start()
            cluster.wait_for(1)

            kill_application(2)
            shutil.rmtree(applications[2].directory)
            applications[2].start()
            cluster.wait_for(2)

            cluster.kill(3)
            applications[3].kill()
            advance(cluster)
            cluster.start(3, ready=False)
            applications[3].start()
            cluster.wait_for(3)

        finally:
            enough.set()
        loading.result()
    require_agreement(cluster, txs)


def test_a_killed_node_rejoins_its_running_application(cluster):
    cluster.submit(1, b"before=1")
    cluster.agreed_blocks()
    cluster.kill(1)
    cluster.submit(0, b"during=2")
    cluster.start(1)
    cluster.submit(1, b"after=3")
    require_agreement(cluster, [b"before=1", b"during=2", b"after=3"])


def test_an_application_that_is_ahead_is_refused(command, tmp_path):
    with Program(command, tmp_path / "app") as application:
        with Cluster(tmp_path / "old", nodes=1, app=application.address) as old:
            old.start().submit(0, b"a=b")
        with Cluster(tmp_path / "new", nodes=1, app=application.address) as new:
            new.launch(0)
            assert new.exit_status(0) == 1
            assert "ahead of this node" in new.log(0)
            assert "Traceback" not in new.log(0)
