"""A restarted validator never contradicts itself, and the slot still finishes."""

from collections import Counter

import pytest

from consensus.agreement.binary_agreement import Term
from consensus.agreement.common_subset import Input
from consensus.agreement.fast_path import Abandon, Confirm
from consensus.agreement.iteration import Commit, Forward, Notify, Timeout
from consensus.message import SlotMessage
from tests.consensus.scenario import (
    DELTA_MS,
    PATIENCE_MS,
    assert_committed,
    load,
    network_of,
    sent_by,
    settle,
    slow_down,
)

CASES = {
    "fast path, one restarts": ((4, 1, 1), {}, [1]),
    "fast path, the leader restarts": ((4, 1, 1), {}, [0]),
    "fast path, all restart": ((4, 1, 1), {}, [0, 1, 2, 3]),
    "slow path, one restarts": ((3, 1, 0), {"fast_path": False}, [1]),
    "slow path, all restart": ((3, 1, 0), {"fast_path": False}, [0, 1, 2]),
    "t_s dead, the rest restart": ((3, 1, 0), {"dead": (0,)}, [1, 2]),
}


@pytest.mark.parametrize("stride", [13, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_a_restart_after_any_step(case, stride):
    thresholds, options, restarting = CASES[case]
    steps, is_over = 0, False
    while not is_over:
        network = network_of(*thresholds, **options)
        network.submit(1, b"payload")
        for _ in range(steps):
            network.step()
        is_over = all(network.nodes[i].archive.certified_header(1) for i in network.running)
        network.crash(*restarting)
        network.start(*restarting)
        assert_committed(network, [b"payload"])
        steps += stride


def network_with_different_inputs():
    """Slot 1 has given up, and no value is common enough for Exit 1."""
    for seed in range(50):
        network = network_of(4, 1, 1, seed=seed, fast_path=False)
        slow_down(network, 20)
        payloads = load(network, 4, gap_ms=0)
        while not all(sent_by(node, Input) for node in network.nodes):
            network.run(5 * DELTA_MS)
        inputs = Counter(sent_by(node, Input)[0].value.hash for node in network.nodes)
        if max(inputs.values()) < 3:
            return network, payloads
    pytest.fail("no seed gave different inputs")


def test_everyone_restarts_again_and_again_in_a_common_subset_with_different_inputs():
    network, payloads = network_with_different_inputs()

    def rounds_said():
        said = (m for node in network.nodes for m in node.sent if isinstance(m, SlotMessage))
        return {(type(m), getattr(m, "round", 0)) for m in said if m.slot == 1}

    while not any(node.archive.decided_height for node in network.nodes):
        before = rounds_said()
        while rounds_said() == before and not any(n.slots for n in network.nodes):
            network.run(5 * DELTA_MS)
        network.crash(0, 1, 2, 3)
        network.start()
    assert any(sent_by(node, Term) for node in network.nodes)
    slow_down(network, 0.1)
    assert_committed(network, payloads)


def test_a_lock_survives_a_restart():
    network = network_of(4, 1, 1)
    node = network.nodes[2]
    network.submit(0, b"payload")
    assert network.run_until(lambda: sent_by(node, Confirm), PATIENCE_MS)
    network.crash(0, 1, 2, 3)
    network.start(2, 3)
    assert network.run_until(lambda: sent_by(node, Abandon), PATIENCE_MS)
    assert sent_by(node, Abandon)[0].locked == sent_by(node, Confirm)[0].manifest_hash


def test_no_commit_or_notify_follows_in_an_interrupted_iteration():
    network = network_of(3, 1, 0, dead=(0,))
    node = network.nodes[1]
    network.submit(1, b"payload")
    assert network.run_until(lambda: sent_by(node, Forward), PATIENCE_MS)
    network.crash(1)
    network.start(1)
    assert_committed(network, [b"payload"])
    assert 1 not in {message.iteration for message in sent_by(node, Commit | Notify)}
    assert 1 in {message.iteration for message in sent_by(node, Timeout)}


def test_batch_numbers_and_pending_payloads_survive_a_restart():
    network = network_of(4, 1, 1, dead=(2, 3))
    network.submit(0, b"first", b"second")
    network.run(DELTA_MS)
    network.crash(0)
    network.start(0)
    replica = network.nodes[0].replica
    assert (replica.own_pending(), replica.own_undecided) == ([b"first", b"second"], 2)
    network.submit(0, b"third")
    network.start(2, 3)
    assert_committed(network, [b"first", b"second", b"third"])
    assert network.nodes[3].payloads() == [b"first", b"second", b"third"]


def test_a_lone_validator_restarts():
    network = network_of(1, 0, 0)
    payloads = load(network, 3)
    settle(network)
    network.crash(0)
    network.start(0)
    assert_committed(network, payloads + load(network, 3))
