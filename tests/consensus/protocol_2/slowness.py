"""Slowness must neither lead to giving up soon nor hold a node back, whoever causes it."""

from functools import partial

from msgspec.structs import replace

from consensus.agreement.block_agreement import GiveUp
from consensus.agreement.fast_path import Abandon, Confirm
from consensus.agreement.iteration import Commit, Notify, Propose, Status, Timeout
from consensus.message import SlotMessage
from consensus.sync.decisions import Announcement, Decisions
from tests.consensus.agreement.test_block_agreement import status, toss
from tests.consensus.epochs.operators import found, lose, wait
from tests.consensus.rig import Rig
from tests.consensus.scenario import DELTA_MS, load, sent_by

A, B, X = range(3)


def honest_links_turn_slow(deltas, protocol=2):
    """X says nothing but every Timeout, early. Return the slot's report at A."""
    network = found(3, 1, 0, fast_path=False, protocol=protocol)
    lose(network, lambda sender, _receiver, m: sender == X and isinstance(m, SlotMessage))
    network.delay_ms = lambda *_: deltas * DELTA_MS
    network.submit(A, b"payload")
    wait(network, lambda: sent_by(network.nodes[A], Abandon))
    for iteration in range(1, 9):
        timeout = Timeout(1, iteration)
        signed = replace(timeout, signature=network.nodes[X].crypto.sign(timeout.statement))
        for index in (A, B):
            network.transmit(X, index, signed)
    node = network.nodes[A]
    network.run_until(lambda: node.slots or sent_by(node, GiveUp), 2000 * DELTA_MS)
    return network


def delays_of_six_deltas_for_good():
    node = honest_links_turn_slow(6).nodes[A]
    assert not sent_by(node, GiveUp), "it gave up"
    assert node.slots[0].iteration > 4


def each_round_has_distinct_leaders():
    rig = Rig(5, 2, 0)
    rig.slot._context.parent = replace(rig.genesis, contributors=(0, 2, 3))
    for first in (4, 7, 10):
        rig.hear([0], status(rig, first, rig.value()))
        leaders = [toss(rig, iteration) for iteration in range(first, first + 3)]
        assert set(leaders) == {0, 2, 3}, "a round has no honest leader"


def a_validator_restarts_in_a_later_round():
    """It has confirmed, and has since forgotten the first round's iterations."""
    network = found(3, 1, 0)
    lose(network, lambda _sender, _receiver, message: isinstance(message, Confirm | Propose))
    network.submit(A, b"payload")
    node = network.nodes[A]
    wait(network, lambda: any(each.iteration == 6 for each in sent_by(node, Status)))
    network.crash(A)
    network.start(A)
    network.run(3 * DELTA_MS)
    assert sent_by(node, Confirm)
    assert [bool(each.lock) for each in set(sent_by(node, Abandon))] == [True], "it hid its lock"


def _is_of_slot_1(message):
    return isinstance(message, Announcement) or getattr(message, "slot", 0) == 1


def a_dummy_message_comes_long_before_its_slot():
    """B gets the decision of slot 1 just after A's Status for slot 2, and must still Notify."""
    network = found(3, 1, 0, fast_path=False)
    node = network.nodes[B]
    dummy = Commit(2, 50, bytes(32), bytes(64))
    network.transmit(X, B, dummy)
    network.run(20 * DELTA_MS)
    lose(network, lambda _sender, receiver, message: receiver == B and _is_of_slot_1(message))
    network.submit(A, b"first")
    wait(network, lambda: network.nodes[A].replica.decided_height == 1)
    network.submit(A, b"second")
    wait(network, lambda: any(each.slot == 2 for each in sent_by(network.nodes[A], Status)))
    network.run(0.2 * DELTA_MS)
    assert node.replica.decided_height == 0
    lose(network, lambda *_: False)
    network.transmit(A, B, Announcement(network.nodes[A].archive.decision(1)))
    wait(network, lambda: node.replica.decided_height >= 2)
    assert [each.iteration for each in sent_by(node, Notify)] == [1], "its cut-off was back-dated"


def a_peer_drips_its_decisions():
    """v0 answers each request with one decision, just before the next peer would be asked."""
    network, late = found(4, 1, 1), 3
    network.crash(late)
    network.delay_ms = lambda *_: DELTA_MS / 100
    load(network, 100, origins=[1], gap_ms=DELTA_MS / 10)

    def drip(sender, _receiver, message):
        if sender == 0 and isinstance(message, Decisions):
            one = replace(message, decisions=message.decisions[:1])
            network.at(network.now_ms + 3.9 * DELTA_MS, partial(network.transmit, 0, late, one))
            return []
        return [message]

    network.tamper = drip
    network.start(late)
    network.run(5 * DELTA_MS)
    height = network.nodes[1].replica.decided_height
    assert network.nodes[late].replica.decided_height == height >= 100, "it is still behind"
