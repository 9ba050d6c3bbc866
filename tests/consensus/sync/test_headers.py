"""Header certificates are stored late, and nothing may rest on one before that."""

import pytest

from tests.consensus.epochs.operators import add_candidates, assert_whole, change
from tests.consensus.scenario import DELTA_MS, load, network_of


@pytest.mark.parametrize("seed", range(6))
def test_a_power_cut_just_after_a_validator_retires_loses_no_certificate(seed):
    network = network_of(1, 0, 0, seed=seed)
    old, [new] = network.nodes[0], add_candidates(network, 1)
    network.run(5 * DELTA_MS)
    old.is_executing = False
    change(network, [new])
    network.run(5 * DELTA_MS)
    network.costs.sync_ms = lambda index, _: 2 * DELTA_MS if index == new else 0
    old.is_executing = True
    network.drive(0)
    assert network.run_until(lambda: old.replica.role == "retired", 50 * DELTA_MS)
    network.crash(0, new)
    network.start(new)
    assert_whole(network, load(network, 2))
