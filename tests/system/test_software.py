"""Nodes on machines, and with software, that are not all alike."""

import resource
import sys

from tests.support.cluster import LEDGER, Cluster, wait_until

SOURCE = "from app.bundled.kvstore import KvStore\nclass Shop(KvStore): ...\n"


def test_a_peer_and_an_earlier_run_with_other_code_are_named(tmp_path):
    for name, text in (("shop", SOURCE), ("edited", SOURCE + "EDITED = True\n")):
        (tmp_path / f"{name}.py").write_text(text)
    with Cluster(tmp_path, nodes=2, app=f"{tmp_path}/shop.py:Shop") as cluster:
        cluster.start().stop(1)
        assert "application code" not in cluster.log(0) + cluster.log(1)

        cluster.start(1, flags=("--app", f"{tmp_path}/edited.py:Shop"))
        assert cluster.submit(1, b"a=1")["code"] == 0
        cluster.await_log(0, "node1 has other application code")
        cluster.await_log(1, "node0 has other application code")
        assert cluster.log(1).count("node0 has other application code") == 1
        cluster.await_log(1, "the last run had other application code")


def test_a_node_runs_in_256_gib_of_address_space(tmp_path):
    confined = (
        f"import os, resource, sys; resource.setrlimit({resource.RLIMIT_AS}, (2**38, 2**38));"
        "os.execv(sys.argv[1], sys.argv[1:])"
    )
    with Cluster(tmp_path, nodes=1, env={"LEDGER_STORAGE_SNAPSHOT_INTERVAL": "1"}) as cluster:
        cluster.launch(0, program=[sys.executable, "-c", confined, *LEDGER])
        cluster.wait_for(0)
        assert cluster.submit(0, b"a=1")["code"] == 0
        wait_until(lambda: cluster.get(0, "/v1/snapshots")["snapshots"])
