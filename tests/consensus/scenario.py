"""What the tests of whole networks share."""

from collections import Counter
from hashlib import sha256

from consensus.chain.header import is_certified
from consensus.chain.store import height_of
from consensus.limits import LATEST_PROTOCOL
from consensus.message import SlotMessage
from consensus.replica import Settings
from consensus.simulator.world.network import Network
from consensus.validators.thresholds import Thresholds

DELTA_MS = 100
PATIENCE_MS = 10_000 * DELTA_MS


def network_of(n, t_s, t_a, *, seed=0, dead=(), protocol=LATEST_PROTOCOL, **settings):
    """A network whose live nodes have greeted each other."""
    network = Network(
        Thresholds(n, t_s, t_a), seed=seed, protocol=protocol, settings=Settings(**settings)
    )
    network.start(*(index for index in range(n) if index not in dead))
    network.run(DELTA_MS)
    return network


def slow_down(network, most_deltas):
    network.delay_ms = lambda *_: network.random.uniform(0, most_deltas * DELTA_MS)


def load(network, count, *, origins=None, gap_ms=30):
    """Submit payloads that no other call makes, to the origins in turn."""
    origins = origins or network.running
    payloads = [network.random.randbytes(8) for _ in range(count)]
    for position, payload in enumerate(payloads):
        network.submit(origins[position % len(origins)], payload)
        network.run(gap_ms)
    return payloads


def settle(network):
    """Run until no message is in flight and no node has a deadline."""
    end_ms = network.now_ms + PATIENCE_MS
    while network.step():
        assert network.now_ms < end_ms, statuses(network)


def statuses(network):
    return [network.nodes[index].replica.status() for index in network.running]


def assert_committed(network, payloads, among=None):
    """The network goes idle with these payloads, each once, in one certified chain everywhere."""
    settle(network)
    nodes = [network.nodes[index] for index in among or network.running]
    height = nodes[0].archive.decided_height
    for node in nodes:
        assert (node.halt, node.faults, node.evidence) == (None, [], [])
        assert Counter(node.payloads()) == Counter(payloads), statuses(network)
        assert node.replica.executed_height == node.archive.decided_height == height
        assert node.archive.certified_header(height).header == nodes[0].headers[height]
        assert (node.replica.own_pending(), node.replica.own_undecided) == ([], 0)
        assert len({height_of(key) for key in node.store.tables["journal"]}) <= 1  # its last slot
        assert not node.replica.is_awake
        assert_never_contradicted_itself(node)
    assert is_certified(network.committee, nodes[0].archive.certified_header(height))


def assert_never_contradicted_itself(node):
    said = {}
    for message in node.sent:
        if isinstance(message, SlotMessage):
            assert said.setdefault((message.slot, message.key), message) == message


def paths(node):
    archive = node.archive
    return {archive.decision(h).path for h in range(1, archive.decided_height + 1)}


def sent_by(node, kind):
    return [message for message in node.sent if isinstance(message, kind)]


def hashes(payloads):
    return [sha256(payload).digest() for payload in payloads]
