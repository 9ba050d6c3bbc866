"""A validator that fell behind fetches decisions, batches and headers, trusting no peer."""

import msgspec
import pytest

from consensus.agreement.early import RepeatSlot
from consensus.agreement.fast_path import Abandon
from consensus.gossip.fetch import Reply
from consensus.gossip.pool import Offer
from consensus.sync.completion import Batches
from consensus.sync.decisions import Announcement, Decisions, FetchDecisions
from consensus.sync.headers import FetchHeaders, Headers, HeaderVote
from tests.consensus.scenario import (
    DELTA_MS,
    assert_committed,
    load,
    network_of,
    sent_by,
    settle,
    statuses,
)


def chain_without_node_3(blocks):
    network = network_of(4, 1, 1, dead=(3,))
    network.delay_ms = lambda *_: 1
    payloads = load(network, blocks, gap_ms=10)
    assert_committed(network, payloads)
    return network, payloads


def prune(node, before_height):
    while writes := node.archive.prune(before_height):
        node.store.write(writes)


def test_catching_up_under_load_over_many_replies(monkeypatch):
    monkeypatch.setattr("consensus.gossip.fetch.MAX_PAGE_ITEMS", 16)
    monkeypatch.setattr("consensus.sync.completion.MAX_OPEN_BLOCKS", 5)
    monkeypatch.setattr("consensus.sync.decisions.MAX_DECISIONS_AHEAD", 1)
    network, payloads = chain_without_node_3(30)
    network.start(3)
    assert_committed(network, payloads + load(network, 12, gap_ms=3))
    archive = network.nodes[3].archive
    assert all(map(archive.certified_header, range(archive.decided_height + 1)))


def forge(reply):
    replace = msgspec.structs.replace
    match reply:
        case Decisions():
            forged = (
                replace(each, manifest=replace(each.manifest, time_ms=7))
                for each in reply.decisions
            )
            return [replace(reply, decisions=tuple(forged))]
        case Batches():
            return [replace(reply, batches=tuple(replace(b, payload=b"x") for b in reply.batches))]
        case Headers():
            forged = (replace(c, header=replace(c.header, app_hash=b"x")) for c in reply.certified)
            return [replace(reply, certified=tuple(forged))]


@pytest.mark.parametrize("kind", [Decisions, Batches, Headers])
@pytest.mark.parametrize("answer", [forge, lambda _: []], ids=["lies", "stalls"])
def test_one_bad_peer_does_not_stop_catching_up(kind, answer):
    network, payloads = chain_without_node_3(6)
    spoiled = []

    def tamper(sender, _receiver, message):
        if sender == 0 and isinstance(message, kind):
            spoiled.append(message)
            return answer(message)
        return [message]

    network.tamper = tamper
    network.start(3)
    network.run(10 * DELTA_MS)
    late = network.nodes[3]
    assert spoiled
    assert (late.payloads(), late.halt) == (payloads, None)
    assert late.archive.certified_header(6).header == network.nodes[1].headers[6]
    assert {fault.peer for fault in late.faults} <= {0}


def test_a_batch_withheld_from_one_validator_is_fetched_without_holding_up_slots():
    network = network_of(4, 1, 1)
    network.tamper = lambda _s, receiver, m: [] if (receiver, type(m)) == (2, Offer) else [m]
    payloads = load(network, 1, origins=[0], gap_ms=0)
    replica = network.nodes[2].replica
    assert network.run_until(lambda: replica.decided_height, 3 * DELTA_MS)
    assert replica.complete_height == 0
    assert replica.status().waiting_for == "peers to send the transactions of block 1"
    assert_committed(network, payloads)


@pytest.mark.parametrize("margin", [16, -4], ids=["held", "repeated"])
def test_messages_that_come_before_their_slots_parent_are_not_lost(margin, monkeypatch):
    monkeypatch.setattr("consensus.agreement.early.EARLY_MESSAGES_MARGIN", margin)
    network = network_of(4, 1, 1)
    network.delay_ms = lambda *_: 1
    withheld = []

    def tamper(sender, receiver, message):
        is_of_slot_1 = getattr(message, "slot", 0) == 1 or isinstance(message, Announcement)
        if receiver == 3 and is_of_slot_1:
            withheld.append((sender, message))
            return []
        return [message]

    network.tamper = tamper
    payloads = load(network, 1)
    network.crash(2)  # so slot 2 needs node 3
    payloads += load(network, 1)
    assert [status.slot for status in statuses(network)] == [2, 2, 1]
    network.tamper = lambda _s, _r, message: [message]
    for sender, message in withheld:
        network.transmit(sender, 3, message)
    assert_committed(network, payloads)
    assert not sent_by(network.nodes[0], Abandon)
    assert bool(sent_by(network.nodes[3], RepeatSlot)) == (margin < 0)


def test_gossip_dropped_as_too_far_ahead_is_asked_for_again():
    network = network_of(4, 1, 1, dead=(3,))
    network.delay_ms = lambda *_: 1
    payloads = load(network, 20, origins=[0], gap_ms=10)
    network.crash(1, 2)
    payloads += load(network, 1, origins=[0])
    network.start(3)
    assert network.run_until(lambda: len(network.nodes[0].accepted) == 21, 10 * DELTA_MS)


def test_a_node_whose_blocks_were_pruned_says_so_and_goes_on_from_a_checkpoint():
    network, payloads = chain_without_node_3(8)
    for node in network.nodes[:3]:
        prune(node, 6)
    network.start(3)
    settle(network)
    late, source = network.nodes[3], network.nodes[0].archive
    assert late.replica.status().pruned_away
    assert late.replica.status().network_height == 8
    network.crash(3)
    late.store.write(
        late.archive.install_checkpoint(source.decision(5), source.certified_header(5))
    )
    late.headers = {5: source.certified_header(5).header}
    network.start(3)
    settle(network)
    assert not late.replica.status().pruned_away
    assert_committed(network, payloads[5:] + load(network, 4))


def test_a_slow_executor_does_without_the_certificates_that_its_peers_pruned():
    network, _ = chain_without_node_3(8)
    late = network.nodes[3]
    late.is_executing = False
    network.start(3)
    settle(network)
    for node in network.nodes[:3]:
        prune(node, 6)
    late.is_executing = True
    network.drive(3)
    network.run(99 * DELTA_MS)
    assert late.archive.prune(6) == []
    settle(network)
    load(network, 1)
    settle(network)
    assert late.archive.certified_header(9)
    prune(late, 6)
    assert late.archive.first_height == 6


def test_a_flood_of_requests_is_answered_at_a_limited_pace():
    network, _ = chain_without_node_3(2)
    network.start(3)
    settle(network)
    request = next(m for m in network.nodes[3].sent if isinstance(m, FetchDecisions))
    server = network.nodes[0]
    answered = len(sent_by(server, Reply))
    for _ in range(500):
        server.replica.receive(network.now, 3, request)
        network.drive(0)
    settle(network)
    assert len(sent_by(server, Reply)) == answered + 2


def test_execution_waits_when_too_many_headers_lack_certificates(monkeypatch):
    monkeypatch.setattr("consensus.sync.headers.MAX_UNCERTIFIED_HEADERS", 3)
    network = network_of(4, 1, 1)
    for node in network.nodes[1:]:
        node.is_executing = False
    payloads = load(network, 6, gap_ms=2 * DELTA_MS)
    replica = network.nodes[0].replica
    assert (replica.executed_height, replica.complete_height) == (3, 6)
    assert "sign the headers" in replica.status().waiting_for
    for index, node in enumerate(network.nodes):
        node.is_executing = True
        network.drive(index)
    assert_committed(network, payloads)


def test_a_reply_full_of_forged_headers_costs_one_check():
    network = network_of(4, 1, 1, protocol=1)  # in which that one would complete a certificate
    for node in network.nodes[1:]:
        node.is_executing = False
    load(network, 1, gap_ms=4 * DELTA_MS)
    node = network.nodes[0]
    assert sent_by(node, FetchHeaders)
    forged = HeaderVote(node.headers[1], bytes(64))
    network.disconnect(0, 2)
    network.disconnect(0, 3)
    network.tamper = lambda _s, _r, m: [
        Headers(1, (), (forged,) * 500) if isinstance(m, Headers) else m
    ]
    network.run(9 * DELTA_MS)
    assert node.faults == [(1, "a header with a bad signature")]
