"""A validator that lost data refuses to sign, and recovery mode brings it back."""

import msgspec
import pytest

from consensus.gossip.acknowledgements import Acknowledgement
from consensus.gossip.pool import Offer
from consensus.message import Lane, SlotMessage
from consensus.sync.headers import Headers, HeaderVote
from tests.consensus.scenario import (
    DELTA_MS,
    PATIENCE_MS,
    assert_committed,
    load,
    network_of,
    sent_by,
    settle,
)

SIGNED = SlotMessage | Offer | Acknowledgement | HeaderVote


def wipe(network, index):
    network.crash(index)
    network.nodes[index].wipe()
    network.nodes[index].sent.clear()


def is_recovered(node):
    return not node.replica.status().recovering


def test_an_old_copy_is_refused_before_it_signs():
    network = network_of(4, 1, 1)
    node = network.nodes[1]
    assert_committed(network, load(network, 2))
    copy = node.store.copy()
    load(network, 4)
    settle(network)
    wipe(network, 1)
    node.store = copy
    node.is_executing = False
    network.start(1)
    network.submit(1, b"with a used number")
    settle(network)
    assert "older than its peers can prove" in node.halt.reason
    assert not sent_by(node, SIGNED)


def test_a_copy_that_lacks_only_an_uncommitted_batch_is_refused():
    network = network_of(4, 1, 1, dead=(2, 3))
    node = network.nodes[1]
    copy = node.store.copy()
    load(network, 1, origins=[1])
    wipe(network, 1)
    node.store = copy
    network.start(1)
    network.run(DELTA_MS)
    assert "its batch 1" in node.halt.reason


@pytest.mark.parametrize("from_backup", [False, True])
def test_recovery_on_an_idle_chain_signs_nothing_before_slot_h_plus_3(from_backup):
    network = network_of(4, 1, 1)
    node = network.nodes[2]
    backup = node.store.copy(), dict(node.headers)
    payloads = load(network, 5)
    settle(network)
    height = node.archive.decided_height
    wipe(network, 2)
    if from_backup:
        node.store, node.headers = backup
    network.start(2, recover=True)
    while node.replica.decided_height < height + 2:
        assert not sent_by(node, SIGNED)
        assert node.replica.status().recovering
        assert not node.replica.can_submit
        assert network.step()
    payloads += load(network, 4)
    assert_committed(network, payloads)
    assert min(message.slot for message in sent_by(node, SlotMessage)) >= height + 3
    own = [offer.batch for offer in sent_by(node, Offer) if offer.batch.origin == 2]
    assert {batch.incarnation for batch in own} == {height + 3}


def test_an_unfinished_recovery_goes_on_after_a_restart():
    network = network_of(4, 1, 1)
    payloads = load(network, 4)
    settle(network)
    wipe(network, 0)
    network.crash(3)
    network.start(0, recover=True)
    settle(network)
    network.crash(0)
    network.start(0)
    settle(network)
    node = network.nodes[0]
    assert node.replica.status().waiting_for == "1 more of its peers to connect, before it may sign"
    assert not sent_by(node, SIGNED)
    network.start(3)
    assert network.run_until(lambda: is_recovered(node), PATIENCE_MS)
    assert_committed(network, payloads + load(network, 4))


def test_a_peer_that_is_recovering_too_cannot_vouch_for_the_height():
    """Nodes 0, 1 and 2 make the chain; 3 and 4 know nothing of it, and 1 no longer does."""
    network = network_of(5, 2, 0, dead=(3, 4))
    payloads = load(network, 1, gap_ms=0)
    settle(network)
    network.crash(2)
    wipe(network, 0)
    wipe(network, 1)
    network.start(3, 4)
    network.start(0, 1, recover=True)
    network.run(20 * DELTA_MS)
    assert (
        network.nodes[0].replica.status().waiting_for
        == "1 more of its peers to connect, before it may sign"
    )
    network.start(2)
    assert network.run_until(lambda: all(map(is_recovered, network.nodes)), PATIENCE_MS)
    assert_committed(network, payloads)


def test_a_displaced_batch_is_batched_again_and_its_successor_still_commits():
    """Node 0's old batch 1 lies hidden at node 1, and wins just as the new 1 and 2 set out.

    Nobody has acknowledged the new batch 1, and it is not the committed tip. Unless the batch
    after the committed number is acknowledged whatever it follows, this origin is stuck for good.
    """
    network = network_of(4, 1, 1)
    node, hidden = network.nodes[0], []

    def hide_offers(sender, receiver, message):
        if sender == 0 and isinstance(message, Offer):
            hidden.append((receiver, message))
            return []
        return [message]

    network.tamper = hide_offers
    network.submit(0, b"old")
    old = hidden.pop()[1]
    wipe(network, 0)
    hidden.clear()
    network.start(0, recover=True)
    assert network.run_until(lambda: is_recovered(node), PATIENCE_MS)
    network.submit(0, b"new 1", b"new 2")
    network.transmit(1, 2, old)
    assert network.run_until(lambda: b"old" in network.nodes[3].payloads(), PATIENCE_MS)
    assert network.run_until(lambda: b"old" in node.payloads(), PATIENCE_MS)
    network.run(DELTA_MS)
    network.crash(0)
    network.tamper = lambda _s, _r, message: [message]
    network.start(0)
    assert_committed(network, [b"old", b"new 1", b"new 2"])
    assert node.payloads() == [b"old", b"new 2", b"new 1"]


def test_recovery_is_refused_when_nobody_can_go_on_alone():
    network = network_of(2, 0, 0)
    wipe(network, 0)
    network.start(0, recover=True)
    assert "t_s = 0" in network.nodes[0].halt.reason


def test_a_node_with_another_app_hash_halts_until_it_replays_correctly():
    network = network_of(4, 1, 1)
    odd = network.nodes[3]
    payloads = load(network, 1)
    settle(network)
    odd.execute = lambda h: msgspec.structs.replace(type(odd).execute(odd, h), app_hash=b"\xba\xd0")
    payloads += load(network, 3, origins=[0], gap_ms=DELTA_MS)
    assert_committed(network, payloads, among=[0, 1, 2])
    for _restart in range(2):
        assert "height 2" in odd.halt.reason
        assert f"bad0 here and {network.nodes[0].headers[2].app_hash.hex()}" in odd.halt.reason
        network.crash(3)
        network.start(3)
    network.crash(3)
    del odd.execute, odd.headers[2]
    network.start(3)
    assert_committed(network, payloads + load(network, 4))


def test_a_replay_is_compared_with_the_certified_headers():
    network = network_of(4, 1, 1)
    assert_committed(network, load(network, 2, gap_ms=DELTA_MS))
    node = network.nodes[0]
    node.replica.executed(network.now, node.headers[1])
    assert node.replica.take_step(network.now).halt is None
    node.replica.executed(network.now, msgspec.structs.replace(node.headers[1], app_hash=b""))
    assert "height 1" in node.replica.take_step(network.now).halt.reason


@pytest.mark.parametrize("change", [{"height": 1}, {"app_hash": bytes(65)}])
def test_a_header_that_peers_could_not_take_is_refused(change):
    network = network_of(1, 0, 0)
    node = network.nodes[0]
    with pytest.raises(ValueError, match="height"):
        node.replica.executed(network.now, msgspec.structs.replace(node.headers[0], **change))


def test_header_signatures_lost_with_a_link_are_sent_again():
    network = network_of(4, 1, 1, dead=(1, 2, 3), protocol=1)
    network.tamper = lambda _s, _r, m: (
        [] if isinstance(m, HeaderVote) else [Headers(1, (), ()) if isinstance(m, Headers) else m]
    )
    network.start(1)
    network.run(DELTA_MS)
    network.disconnect(0, 1, [Lane.BULK])
    settle(network)
    assert network.nodes[0].archive.certified_header(0) is None
    network.tamper = lambda _s, _r, message: [message]
    network.connect(0, 1, [Lane.CONSENSUS])
    settle(network)
    assert network.nodes[0].archive.certified_header(0)
