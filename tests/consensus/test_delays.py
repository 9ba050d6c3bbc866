"""What a transaction waits for, counted in message delays, with nothing else taking time."""

from statistics import mean

import pytest

from consensus.agreement.buffers import Wake
from consensus.agreement.fast_path import Proposal
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.gossip.pool import Offer
from tests.consensus.scenario import DELTA_MS, assert_committed, load, network_of, paths, sent_by

DELAY_MS = 10


def delays_to_commit(gap_delays, count=40):
    """For each of a steady run of payloads, until its own origin has executed it."""
    network, sent_ms, delays = network_of(4, 1, 1), {}, []
    network.delay_ms = lambda *_: DELAY_MS

    def note_commits(index, _step):
        for payload in set(network.nodes[index].payloads()).intersection(sent_ms):
            if payload[0] == index:
                delays.append((network.now_ms - sent_ms.pop(payload)) / DELAY_MS)

    network.observers.append(note_commits)
    for serial in range(count):
        sent_ms[payload := bytes([serial % 4, serial])] = network.now_ms
        network.submit(serial % 4, payload)
        network.run(gap_delays * DELAY_MS)
    network.run(DELTA_MS)
    assert len(delays) == count
    return delays


def test_an_idle_chain_takes_five_delays():
    assert set(delays_to_commit(gap_delays=20, count=8)) == {5}


def test_a_busy_chain_takes_six_on_average():
    assert mean(delays_to_commit(gap_delays=0.9)) == pytest.approx(6, abs=0.2)


def test_a_leader_that_alone_knows_of_a_batch_wakes_the_others_after_all():
    network = network_of(4, 1, 1)
    network.tamper = lambda _sender, receiver, message: (
        [] if isinstance(message, Offer | Acknowledgement) and receiver != 0 else [message]
    )
    payloads = load(network, 1, origins=[3], gap_ms=DELTA_MS)
    assert not any(sent_by(node, Wake) for node in network.nodes)
    assert_committed(network, payloads)
    assert (len(sent_by(network.nodes[0], Proposal)), paths(network.nodes[0])) == (1, {"fast"})


@pytest.mark.parametrize("delay_ms, is_strained", [(0.1 * DELTA_MS, False), (0.6 * DELTA_MS, True)])
def test_a_strained_slot_counts_through_the_next_but_not_while_idle(delay_ms, is_strained):
    network = network_of(4, 1, 1)
    replica, while_awake = network.nodes[1].replica, []

    def note(index, _step):
        if index == 1 and replica.is_awake:
            while_awake.append(replica.is_strained)

    network.observers.append(note)
    for delay, expected in (delay_ms, None), (DELAY_MS, is_strained), (DELAY_MS, False):
        network.delay_ms = lambda *_, delay=delay: delay
        while_awake.clear()
        network.submit(0, b"payload")
        network.run(20 * DELTA_MS)
        assert not replica.is_strained
        assert expected is None or set(while_awake) == {expected}


def test_slots_that_are_slow_but_moving_stay_on_the_fast_path():
    network = network_of(4, 1, 1)
    network.delay_ms = lambda *_: 1.4 * DELTA_MS
    assert_committed(network, load(network, 12, gap_ms=2 * DELTA_MS))
    assert all(paths(node) == {"fast"} for node in network.nodes)
