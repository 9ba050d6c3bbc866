"""An origin whose batches mostly fail is slowed, never starved, and nobody else is."""

from consensus.limits import (
    FAILURE_HALF_LIFE_MS,
    MAX_THROTTLE_MS,
    THROTTLE_MS_PER_FAILURE,
    TOLERATED_FAILURES,
)
from tests.consensus.scenario import DELTA_MS, assert_committed, load, network_of

CARELESS = 3


def network_after(succeeded, failed):
    network = network_of(4, 1, 1)
    for node in network.nodes:
        node.replica.count_results(network.now, CARELESS, succeeded, failed)
    return network


def slowed(network):
    return network.nodes[0].replica.slowed_origins(network.now)


def test_few_failures_or_a_minority_slow_nobody():
    assert slowed(network_after(0, TOLERATED_FAILURES)) == []
    assert slowed(network_after(100_001, 100_000)) == []


def test_it_waits_in_proportion_to_its_failures_while_others_commit():
    failures = 5 * TOLERATED_FAILURES
    network = network_after(0, failures)
    assert slowed(network) == [CARELESS]
    late, prompt = load(network, 1, origins=[CARELESS]), load(network, 1, origins=[0])
    network.run(failures * THROTTLE_MS_PER_FAILURE - DELTA_MS)
    assert network.nodes[0].payloads() == prompt
    network.run(5 * DELTA_MS)
    assert network.nodes[0].payloads() == prompt + late


def test_no_number_of_failures_starves_it():
    network = network_after(0, 10**9)
    payloads = load(network, 12, origins=[CARELESS])
    network.run(MAX_THROTTLE_MS + 50 * DELTA_MS)
    assert network.nodes[0].payloads() == payloads
    assert_committed(network, payloads)


def test_it_is_forgiven_in_time_on_an_idle_chain_too():
    network = network_after(0, 3 * TOLERATED_FAILURES)
    network.run(FAILURE_HALF_LIFE_MS)
    assert slowed(network) == [CARELESS]
    network.run(FAILURE_HALF_LIFE_MS)
    assert slowed(network) == []
