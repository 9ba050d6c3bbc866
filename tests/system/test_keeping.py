"""What a node has answered with success, it keeps."""

from hashlib import sha256

import pytest

from tests.support.cluster import Cluster, txs_of, wait_until
from tests.support.outside import broadcast

SYNC, ASYNC = "broadcast_tx_sync", "broadcast_tx_async"


def await_commit(cluster, index, tx):
    path = f"/v1/txs/{sha256(tx).hexdigest()}"
    wait_until(lambda: cluster.get(index, path)["status"] == "committed")


@pytest.mark.slow
def test_what_a_stalled_validator_took_commits_once_and_in_order_after_restarts(tmp_path):
    txs = [b"k=%d" % number for number in range(30)]
    with Cluster(tmp_path, nodes=3) as cluster:
        cluster.start(0, 1).stop(1)
        for number, tx in enumerate(txs):
            answer = broadcast(cluster.urls[0], tx, SYNC if number < 25 else ASYNC)
            assert answer["result"]["code"] == 0
        cluster.stop(0)
        cluster.start(0, ready=False).kill(0)  # what a stop has saved outlives a crash too
        cluster.start(0, 1)
        await_commit(cluster, 0, txs[-1])
        cluster.stop(0)
        cluster.start(0).submit(0, b"last=1")
        assert txs_of(cluster.agreed_blocks()) == [*txs, b"last=1"]


@pytest.mark.slow
def test_an_observer_keeps_what_it_could_not_pass_on_and_reports_a_refusal(tmp_path):
    token = "a-long-test-token"
    with Cluster(tmp_path, nodes=1) as cluster:
        observer = cluster.add_observer(cluster.urls[:1])
        cluster.start().submit(observer, b"first=1")
        cluster.stop(0)
        assert broadcast(cluster.urls[observer], b"kept=1", SYNC)["result"]["code"] == 0
        cluster.stop(observer)
        cluster.start()
        await_commit(cluster, observer, b"kept=1")

        cluster.stop(0)
        cluster.start(0, env={"LEDGER_API_SUBMIT_TOKEN": token})
        assert "token" in broadcast(cluster.urls[observer], b"unwelcome=1", SYNC)["error"]["data"]
