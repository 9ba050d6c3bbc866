"""Committees that change while clients write and read, with every promise checked afterwards."""

from contextlib import contextmanager

import pytest

from ledger import Client
from tests.support.changing import add_candidate, change
from tests.support.cluster import Cluster
from tests.system.faults.chaos import await_recovery, check
from tests.system.faults.load import BALANCES, Load
from tests.system.faults.witnessed_node import WITNESSED

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]


def launch(cluster, *indexes):
    for index in indexes:
        cluster.launch(index, program=WITNESSED)
    for index in indexes:
        cluster.wait_for(index)


def candidates(cluster, count):
    indexes = [add_candidate(cluster) for _ in range(count)]
    launch(cluster, *indexes)
    return indexes


@contextmanager
def under_load(tmp_path, nodes):
    with Cluster(tmp_path, nodes, "accounts", app_state={"balances": BALANCES}) as cluster:
        launch(cluster, *range(nodes))
        with Load(cluster, seed=1) as load:
            await_recovery(cluster, load)
            yield cluster, lambda: await_recovery(cluster, load)
            await_recovery(cluster, load)
        urls = [cluster.urls[index] for index in cluster.processes]
        with Client(urls, genesis=cluster.genesis_path) as client:
            last, first = client.block(), client.block(1)
            assert last.height >= client.epochs()[-1].first_height
            assert all(receipt.epoch_ended for receipt in first.receipts)
            assert not any(receipt.epoch_ended for receipt in last.receipts)
        check(cluster, load.history)


def test_a_dead_validator_and_then_every_founder_is_replaced(tmp_path):
    with under_load(tmp_path, 4) as (cluster, await_commits):
        cluster.kill(3)
        change(cluster, [0, 1, 2], add=candidates(cluster, 1), remove=[3])
        await_commits()
        change(cluster, [0, 1, 4], add=candidates(cluster, 3), remove=[0, 1, 2])
        cluster.kill(0, 1, 2)
        cluster.kill(4)  # so that every other newcomer is needed


def test_one_grows_to_four_and_then_to_six_which_survive_two_dead(tmp_path):
    with under_load(tmp_path, 1) as (cluster, await_commits):
        change(cluster, [0], add=candidates(cluster, 3))
        await_commits()
        change(cluster, [1, 2, 3], "--delta=150ms", add=candidates(cluster, 2))
        status = cluster.get(5, "/v1/status")
        assert [status[key] for key in ("n", "t_s", "t_a", "delta_ms")] == [6, 2, 1, 150]
        cluster.kill(0, 4)
