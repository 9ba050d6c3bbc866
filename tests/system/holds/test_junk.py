import pytest

from tests.support.cluster import run_ledger, wait_until
from tests.system.holds.junk import junk_from_node3


@pytest.mark.slow
def test_an_origin_of_junk_is_slowed_and_named(tmp_path):
    with junk_from_node3(tmp_path) as (cluster, pay):
        wait_until(lambda: cluster.get(0, "/v1/status")["slowed_origins"] == ["node3"])
        assert pay().code == 0
        slowed = [cluster.metric(0, f'ledger_origin_slowed{{origin="node{i}"}}') for i in range(4)]
        assert slowed == [0, 0, 0, 1]
        assert "node3, as most" in run_ledger("status", "--node", cluster.urls[0]).stdout
        wait_until(lambda: "most transactions from node3 fail" in cluster.log(0))
