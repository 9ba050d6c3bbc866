"""Honest validators that execute the same blocks with different code."""

import pytest
from msgspec.structs import replace

from consensus.simulator.world.node import Node
from consensus.sync.headers import Headers, HeaderVote
from consensus.sync.splits import CertifiedHeaders
from tests.consensus.epochs.operators import assert_whole, found, lose, relink, wait
from tests.consensus.scenario import DELTA_MS, load, sent_by

OLD, NEW = (0, 1), (2, 3)


def install(network, index, code):
    """As after a replay. Every code gives the same header at height 0."""
    node = network.nodes[index]

    def execute(height):
        header = Node.execute(node, height)
        return replace(header, app_hash=header.app_hash[:31] + code)

    node.execute = execute
    for height in range(1, len(node.headers)):
        node.headers[height] = execute(height)


def certified(network, height):
    held = (node.archive.certified_header(height) for node in network.nodes)
    return {each.header for each in held if each}


def two_pairs_execute_apart(protocol):
    """Each pair executes block 1 while it hears nothing of the other's results."""
    network = found(4, 1, 1, protocol=protocol)
    for index in range(4):
        install(network, index, b"o" if index in OLD else b"n")
    lose(network, lambda a, b, m: (a in OLD) != (b in OLD) and "Header" in type(m).__name__)
    payloads = load(network, 1, gap_ms=5 * DELTA_MS)
    lose(network, lambda *_: False)
    relink(network)
    network.run(10 * DELTA_MS)
    return network, payloads


def two_pairs_run_different_code():
    network, payloads = two_pairs_execute_apart(protocol=2)
    assert not certified(network, 1), "a disputed result was certified"
    payloads += load(network, 2, gap_ms=5 * DELTA_MS)
    for node in network.nodes:
        replica = node.replica
        assert (replica.is_stalled, replica.executed_height) == (True, 1), "it did not stall"
        assert replica.decided_height == 3
        assert "v0, v1 signed header" in replica.status().dispute
        assert "v2, v3 signed header" in replica.status().dispute
    for index in NEW:
        network.crash(index)
    for index in NEW:
        install(network, index, b"o")
        network.start(index)
        network.run(20 * DELTA_MS)
    assert_whole(network, payloads)
    assert certified(network, 3) == {network.nodes[0].headers[3]}


def a_validator_restarts_with_other_code():
    """v1's signature is in a certificate that it never stored. A second could make another."""
    network = found(4, 1, 1)
    network.nodes[3].is_executing = False
    lose(network, lambda _a, receiver, m: receiver != 0 and "Header" in type(m).__name__)
    load(network, 1, gap_ms=3 * DELTA_MS)
    [first] = certified(network, 1)
    network.crash(1, 2)
    install(network, 1, b"n")
    lose(network, lambda *_: False)
    network.start(1)
    network.run(10 * DELTA_MS)
    signed = {each.header for each in sent_by(network.nodes[1], HeaderVote) if each.header.height}
    assert signed == {first}, "it signed a second result"
    assert "differs from the one that the network certified" in network.nodes[1].halt.reason


def a_chain_of_protocol_1_splits_and_is_repaired():
    """v3's operator is late, and its node goes on showing both certificates."""
    network, payloads = two_pairs_execute_apart(protocol=1)
    assert len(certified(network, 1)) == 2
    network.crash(0)
    network.start(0)
    network.run(DELTA_MS)
    assert all(node.halt and node.halt.split for node in network.nodes), "the split went unnoticed"
    assert "(signed by v2, v3)" in network.nodes[0].halt.reason

    def repair(index):
        network.crash(index)
        install(network, index, b"o")
        node = network.nodes[index]
        node.store.write(node.archive.keep_own_results(None if index in OLD else 1))
        network.start(index)

    for index in (2, 0, 1):
        repair(index)
    payloads += load(network, 2, origins=OLD, gap_ms=10 * DELTA_MS)
    assert not any(node.halt for node in network.nodes[:3]), "a repaired node halted again"
    assert any(len(each.certified) == 2 for each in sent_by(network.nodes[3], CertifiedHeaders))
    wait(network, lambda: certified(network, 3))
    repair(3)
    assert_whole(network, payloads)
    assert certified(network, 1) == {network.nodes[0].headers[1]}


def a_repaired_node_goes_wrong_again():
    """It was down, so it is shown certificates and not signatures."""
    network = found(4, 1, 1)
    node = network.nodes[3]
    network.crash(3)
    node.store.write(node.archive.keep_own_results(None))
    install(network, 3, b"n")
    load(network, 2, gap_ms=5 * DELTA_MS)
    network.start(3)
    network.run(10 * DELTA_MS)
    assert (node.replica.is_stalled, node.halt) == (True, None), "it serves a wrong state"


def a_stall_begins_while_a_block_executes():
    network, _ = two_pairs_execute_apart(protocol=2)
    load(network, 1, gap_ms=5 * DELTA_MS)
    node = network.nodes[0]
    network.tell(0, lambda replica, now: replica.executed(now, node.execute(2)))
    assert (node.replica.executed_height, node.replica.executable_height) == (2, 1)


def a_member_joins_past_a_header_that_needs_it():
    """v0 withholds its signature of header 1, and v3 comes back from a snapshot of height 3."""
    network = found(4, 1, 1, real_signatures=True)
    network.crash(3)

    def is_withheld(sender, _receiver, message):
        is_first = isinstance(message, HeaderVote) and message.header.height == 1
        return sender == 0 and (is_first or isinstance(message, Headers))

    lose(network, is_withheld)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("consensus.sync.headers.MAX_UNCERTIFIED_HEADERS", 4)
        load(network, 3, origins=[1], gap_ms=10 * DELTA_MS)
        source, late = network.nodes[1], network.nodes[3]
        checkpoint = source.archive.decision(3), source.archive.certified_header(3)
        late.store.write(late.archive.install_checkpoint(*checkpoint))
        late.headers |= source.headers
        network.start(3)
        network.run(110 * DELTA_MS)
        assert source.replica.status().settled_height == 0, "it gave up before it had to"
        load(network, 2, origins=[1], gap_ms=10 * DELTA_MS)
    assert source.replica.executed_height == 5, "execution has stopped for good"


def a_split_happens_in_plain_sight():
    """No link breaks, and each pair's signatures reach the other just too late."""
    network = found(4, 1, 1, protocol=1)
    for index in NEW:
        install(network, index, b"n")
    network.delay_ms = lambda a, b, m: (
        DELTA_MS * (0.9 if isinstance(m, HeaderVote) and (a in OLD) != (b in OLD) else 0.01)
    )
    load(network, 1, gap_ms=5 * DELTA_MS)
    assert all(node.halt and node.halt.split for node in network.nodes), "the split went unnoticed"
