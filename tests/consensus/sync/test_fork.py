"""Two certified blocks for one height halt a validator for good, and it shows both to its peers."""

import pytest
from msgspec.structs import replace

from consensus.chain.decision import commit_statement
from consensus.sync.decisions import Announcement
from consensus.validators.committee import Signature
from tests.consensus.scenario import DELTA_MS, assert_committed, load, network_of, sent_by


def network_with_rival(height, signers):
    """Three blocks, and node 0 is shown another for this height."""
    network = network_of(4, 1, 1)
    assert_committed(network, load(network, 3, gap_ms=10 * DELTA_MS))
    own = network.nodes[0].archive.decision(height)
    manifest = replace(own.manifest, time_ms=own.time_ms + 1)
    statement = commit_statement(own.path, height, manifest.hash)
    signatures = [Signature(i, network.nodes[i].crypto.sign(statement)) for i in signers]
    rival = type(own)(manifest, own.path, tuple(signatures))
    network.transmit(3, 0, Announcement(rival))
    network.run(5 * DELTA_MS)
    return network, own, rival


@pytest.mark.parametrize("height", [1, 3])
def test_a_proven_fork_halts_everyone_who_hears_of_it(height):
    network, own, rival = network_with_rival(height, signers=(1, 2, 3))
    for node in network.nodes:
        assert [each.hash for each in node.halt.fork] == [own.hash, rival.hash]
        assert f"is certified as block {height}, and so is {rival.hash.hex()}" in node.halt.reason
        assert node.archive.decision(height).hash == own.hash


def test_the_halt_outlasts_a_restart():
    network, own, rival = network_with_rival(2, signers=(1, 2, 3))
    node = network.nodes[0]
    network.crash(0)
    node.sent.clear()
    network.start(0)
    network.submit(0, b"payload")
    network.run(5 * DELTA_MS)
    assert "the chain has forked" in node.halt.reason
    assert sent_by(node, Announcement) == node.sent
    assert {each.decision.hash for each in node.sent} == {own.hash, rival.hash}


def test_a_rival_without_a_certificate_is_only_its_senders_fault():
    network, *_ = network_with_rival(2, signers=(2, 3))
    assert [node.halt for node in network.nodes] == [None] * 4
    assert [fault.peer for fault in network.nodes[0].faults] == [3]
