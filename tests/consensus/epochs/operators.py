"""What the operators of a simulated network do to change its validators."""

from collections import Counter
from functools import partial
from itertools import combinations, product

from consensus.chain.decision import check_block
from consensus.chain.header import is_certified
from consensus.chain.lineage import Lineage
from consensus.chain.terms import draft_terms
from consensus.replica import Replica
from consensus.simulator.scenario import Scenario, Timing
from consensus.validators.crypto import Ed25519Crypto
from consensus.validators.thresholds import Thresholds
from tests.consensus.scenario import DELTA_MS, assert_never_contradicted_itself, settle, statuses

LASTS_MS = 3000 * DELTA_MS


def found(n, t_s, t_a, **options):
    """A network that runs, with stand-in signatures unless real ones are asked for."""
    network = Scenario(0, Thresholds(n, t_s, t_a), Timing.TIMELY, **options).make_network()
    network.delay_ms = lambda *_: 0.1 * DELTA_MS
    network.start()
    network.run(DELTA_MS)
    return network


def lose(network, is_lost):
    network.tamper = lambda *route: [] if is_lost(*route) else [route[2]]


def relink(network):
    """Whatever was lost and still matters is sent again."""
    for pair in combinations(network.running, 2):
        network.disconnect(*pair)
        network.connect(*pair)


def wait(network, is_done):
    assert network.run_until(is_done, 400 * DELTA_MS), f"nothing happens: {pending(network)}"


def switch_off_when_retired(network):
    def observe(index, _step):
        if network.nodes[index].has_retired:
            network.at(network.now_ms, partial(network.crash, index))

    network.observers.append(observe)


def add_candidates(network, count, *, start=True):
    places = [network.add_candidate() for _ in range(count)]
    if start:
        network.start(*places)
    return places


def show_proofs(network, source):
    """As its API would, to nodes that know of no validator that still runs."""
    for proof, index in product(network.nodes[source].archive.proofs(), network.running):
        network.tell(index, partial(Replica.learn_epoch, proof=proof))


def committee_of(network):
    replicas = (network.nodes[index].replica for index in network.running)
    return max((each.committee for each in replicas), key=lambda committee: committee.epoch)


def draft(network, places, *, lasts_ms=LASTS_MS, **terms):
    cards = [network.cards[place] for place in places]
    expiry_ms = network.now.wall_ms + lasts_ms
    return draft_terms(committee_of(network), cards, expiry_ms=expiry_ms, **terms)


def members(network):
    return [index for index in network.running if network.nodes[index].replica.role == "member"]


def approve(network, terms, by=None):
    for index in members(network) if by is None else by:
        entropy = network.random.randbytes(32)
        network.tell(index, lambda replica, now: replica.approve(now, terms, entropy))  # noqa: B023


def await_epoch(network, epoch, among=None):
    def has_begun():
        nodes = (network.nodes[index] for index in among or network.running)
        return all(node.replica.committee.epoch >= epoch for node in nodes)

    wait(network, has_begun)


def change(network, places, *, by=None, **terms):
    """Make these nodes the validators, and wait until those of them that run have taken office."""
    terms = draft(network, places, **terms)
    approve(network, terms, by)
    await_epoch(network, terms.epoch + 1, [each for each in places if each in network.running])
    return terms


def pending(network):
    replicas = {index: network.nodes[index].replica for index in network.running}
    return {
        index: (each.status().waiting_for, [c.waiting_for for c in each.pending_changes()])
        for index, each in replicas.items()
    }


def roles(network):
    return [network.nodes[index].replica.role for index in network.running]


def assert_whole(network, payloads, among=None):
    """These payloads are in one chain once each, and the genesis vouches for real signatures."""
    settle(network)
    nodes = [network.nodes[index] for index in among or members(network)]
    archive = nodes[0].archive
    for node in nodes:
        assert (node.halt, node.evidence) == (None, [])
        assert among or not node.faults
        assert Counter(node.payloads()) == Counter(payloads), statuses(network)
        assert node.replica.executed_height == archive.decided_height
        assert not (node.replica.is_awake or node.replica.pending_changes())
        assert_never_contradicted_itself(node)
    if isinstance(nodes[0].crypto, Ed25519Crypto):
        _assert_verifiable(network, archive)


def _assert_verifiable(network, archive):
    lineage = Lineage(network.committee)
    for proof in archive.proofs():
        lineage.extend(proof)
    for height in range(archive.first_height, archive.decided_height + 1):
        check_block(lineage.at(height), archive.decision(height - 1), archive.block(height))
        assert is_certified(lineage.at(height), archive.certified_header(height))
