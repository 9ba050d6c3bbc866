"""A validator with few file descriptors keeps enough of them for its links and stores."""

from tests.support.cluster import LEDGER, Cluster
from tests.support.wires import Wires, process_of

LIMIT = 256


def test_idle_connections_to_both_ports_keep_no_peer_out(tmp_path):
    with (
        Cluster(tmp_path, nodes=2) as cluster,
        Wires(cluster.peer_port(0) + 1) as clients,
        Wires(cluster.peer_port(0)) as strangers,
    ):
        cluster.launch(0, program=["prlimit", f"--nofile={LIMIT}", *LEDGER])
        cluster.wait_for(0, "/healthz")
        for _ in range(LIMIT):
            clients.open()
            strangers.open()
        cluster.start(1)
        assert cluster.submit(0, b"a=1")["code"] == 0
        assert process_of(cluster).num_fds() < LIMIT
        cluster.await_log(0, "takes 112 connections, not 1024: raise the limit on open files")
