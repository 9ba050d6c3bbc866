"""The replica tells a message that brought something new from one that only cost time."""

from collections import defaultdict

import pytest

from consensus.agreement.fast_path import Vote
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.gossip.pool import Offer
from consensus.limits import MAX_BRANCHES
from consensus.replica import Replica
from consensus.sync.headers import HeaderVote
from tests.consensus.scenario import assert_committed, load, network_of, settle


@pytest.fixture
def verdicts(monkeypatch):
    """Deliver each message again and again. Keep the first verdict and the last, by its type."""
    verdicts, receive = defaultdict(list), Replica.receive

    def repeating(replica, *arguments):
        first, *_, last = (receive(replica, *arguments) for _ in range(MAX_BRANCHES + 1))
        is_behind = replica.network_height > replica.decided_height
        verdicts[type(arguments[-1]), is_behind].append((first, last))
        return first

    monkeypatch.setattr(Replica, "receive", repeating)
    return verdicts


def test_what_is_costly_to_check_is_useful_at_first_and_every_repeat_is_a_waste(verdicts):
    network = network_of(4, 1, 1)
    assert_committed(network, load(network, 4))
    settle(network)
    for kind in (Offer, Acknowledgement, Vote, HeaderVote):
        assert (True, False) in verdicts[kind, False]
    level = [seen for (_, is_behind), seen in verdicts.items() if not is_behind]
    assert not any(last for seen in level for _, last in seen)


def test_a_node_that_is_catching_up_holds_nothing_against_its_peers(verdicts):
    network = network_of(4, 1, 1)
    network.crash(3)
    for _ in range(3):
        network.submit(0, b"missed %d" % network.nodes[0].replica.decided_height)
        settle(network)
    network.start(3)
    settle(network)
    behind = [last for (_, is_behind), seen in verdicts.items() if is_behind for _, last in seen]
    assert behind
    assert all(behind)
