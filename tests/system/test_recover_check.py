"""`--recover` asks the other validators first, since it cannot be undone."""

import shutil

import pytest

from tests.support.cluster import Cluster, run_ledger, wait_until


@pytest.mark.slow
def test_it_is_refused_with_whole_data_where_it_could_stop_the_chain(tmp_path):
    with Cluster(tmp_path, nodes=3) as cluster:

        def refusal(index):
            done = run_ledger("run", "--home", cluster.homes[index].path, "--recover")
            assert "nothing was changed" in done.stderr
            return done.stderr

        assert "node1 does not answer, node2 does not answer" in refusal(0)
        assert cluster.start(0, 1).submit(0, b"still=whole")["code"] == 0

        cluster.stop(0)
        shutil.rmtree(cluster.homes[2].data_dir)
        cluster.start(2, flags=["--recover"], ready=False)
        cluster.await_log(2, "ledger genesis export")
        wait_until(lambda: "connected to node1" in cluster.log(2))
        assert "node2 is recovering" in refusal(0)
        assert cluster.start(0).submit(0, b"goes=on")["code"] == 0
