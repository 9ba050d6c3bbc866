"""Batches that are passed on, or passed back, and what that may cost."""

from collections import Counter

import pytest

from consensus.chain.batch import NO_DIGEST, Batch
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.gossip.pool import Offer
from consensus.gossip.relay import PageRead
from consensus.limits import MAX_BRANCHES, MAX_REPLY_PAYLOAD_BYTES, WINDOW
from consensus.message import Lane
from tests.consensus.scenario import (
    DELTA_MS,
    PATIENCE_MS,
    assert_committed,
    hashes,
    load,
    network_of,
    settle,
)

JUNK_BYTES = 256 * 1024


@pytest.fixture
def clogged():
    """Two corrupt origins gave each honest validator a full window that can never be certified."""
    network = network_of(5, 2, 0, dead=(3, 4))
    for origin in (3, 4):
        for index, node in enumerate(network.nodes[:3]):
            for incarnation in range(MAX_BRANCHES):
                previous = NO_DIGEST
                for number in range(1, WINDOW + 1):
                    size = JUNK_BYTES if index == 0 else index
                    batch = Batch(origin, incarnation, number, previous, bytes(size))
                    signature = network.nodes[origin].crypto.sign(batch.tip.statement)
                    node.replica.receive(network.now, origin, Offer(batch, signature))
                    previous = batch.tip.digest
            network.drive(index)
    return network


def offered_bytes(network, sender):
    """Count from now on, by receiver."""
    offered = Counter()

    def count(index, step):
        for peer, message in step.sends:
            if index == sender and isinstance(message, Offer):
                offered[peer] += len(message.batch.payload)

    network.observers.append(count)
    return offered


def test_a_peer_gets_the_next_page_only_when_it_has_read_the_last(clogged):
    offered = offered_bytes(clogged, 0)
    clogged.tamper = lambda sender, _r, m: [] if (sender, type(m)) == (1, PageRead) else [m]
    settle(clogged)
    assert 0 < offered[1] <= MAX_REPLY_PAYLOAD_BYTES
    assert offered[2] == 2 * MAX_BRANCHES * WINDOW * JUNK_BYTES


def test_reconnecting_again_and_again_gets_a_peer_one_page(clogged):
    settle(clogged)
    clogged.run(DELTA_MS)
    offered = offered_bytes(clogged, 0)
    for _ in range(100):
        clogged.connect(0, 1, [Lane.BULK])
    assert 0 < offered[1] <= MAX_REPLY_PAYLOAD_BYTES


def test_an_own_batch_goes_before_all_that_is_relayed(clogged):
    settle(clogged)
    for peer in (1, 2):
        clogged.disconnect(0, peer, [Lane.BULK])
    clogged.submit(0, b"honest")
    clogged.tamper = lambda _s, _r, m: [] if isinstance(m, PageRead) else [m]
    for peer in (1, 2):
        clogged.connect(0, peer, [Lane.BULK])
    settle(clogged)
    assert clogged.nodes[1].payloads() == [b"honest"]


def lose_an_accepted_batch(restart_holder):
    """Only node 0 learns that its batch is certified, loses its disk, and uses the number anew."""
    network = network_of(7, 2, 2)
    origin, held = network.nodes[0], []

    def keep_it_between_three(sender, receiver, message):
        match message:
            case Offer(batch=batch) if batch.payload == b"accepted":
                held.append(message)
                return [message] if sender == 0 and receiver in (1, 2) else []
            case Acknowledgement(tip=tip) if (tip.origin, tip.incarnation) == (0, 0):
                return [message] if receiver == 0 else []
        return [message] if sender != 0 or origin.lives > 1 else []

    network.tamper = keep_it_between_three
    network.submit(0, b"accepted")
    assert network.run_until(lambda: origin.accepted == hashes([b"accepted"]), PATIENCE_MS)
    network.crash(0)
    origin.wipe()
    network.start(0, recover=True)
    network.submit(0, b"usurper")
    assert network.run_until(lambda: b"usurper" in origin.payloads(), PATIENCE_MS)
    network.run(5 * DELTA_MS)
    assert origin.payloads() == [b"usurper"]
    network.tamper = lambda _s, _r, message: [message]
    network.crash(2)
    if restart_holder:
        network.crash(1)
        network.start(1)
    else:
        network.connect(0, 1)
    return network, held[0]


@pytest.mark.parametrize("restart_holder", [False, True])
def test_an_accepted_batch_commits_though_its_origin_lost_its_disk(restart_holder):
    network, _ = lose_an_accepted_batch(restart_holder)
    assert_committed(network, [b"usurper", b"accepted"])


def test_a_batch_that_comes_back_twice_or_had_won_is_not_batched_again():
    network, lost = lose_an_accepted_batch(restart_holder=False)
    payloads = [b"usurper", b"accepted", *load(network, 2, gap_ms=5 * DELTA_MS)]
    settle(network)
    network.crash(0)
    network.start(0, 2)
    won = next(m for m in network.nodes[0].sent if isinstance(m, Offer) and m != lost)
    for offer in (lost, won):
        network.transmit(3, 0, offer)
    assert_committed(network, payloads)


def test_a_lost_batch_far_past_what_its_origin_has_executed_is_asked_for_again(monkeypatch):
    network, lost = lose_an_accepted_batch(restart_holder=False)
    network.crash(0, 1)
    origin = network.nodes[0]
    origin.wipe()
    origin.is_executing = False
    monkeypatch.setattr("consensus.gossip.pool.LOOKAHEAD", 0)
    network.start(0, recover=True)
    network.start(1)
    network.run(5 * DELTA_MS)
    assert origin.archive.batch(lost.batch.tip.key) is None
    origin.is_executing = True
    network.drive(0)
    network.run(DELTA_MS)
    assert origin.replica.own_pending() == [b"accepted"]


def test_an_old_copy_halts_when_handed_a_batch_that_it_does_not_remember():
    network = network_of(4, 1, 1)
    batch = Batch(0, 0, 1, NO_DIGEST, b"forgotten")
    network.transmit(1, 0, Offer(batch, network.nodes[0].crypto.sign(batch.tip.statement)))
    network.run(DELTA_MS)
    assert "its batch 1" in network.nodes[0].halt.reason
