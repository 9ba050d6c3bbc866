"""What the operators of a simulated network do to change its validators."""

from collections import Counter

from consensus.chain.decision import check_block
from consensus.chain.header import is_certified
from consensus.chain.lineage import Lineage
from consensus.chain.terms import draft_terms
from tests.consensus.scenario import DELTA_MS, assert_never_contradicted_itself, settle, statuses

LASTS_MS = 3000 * DELTA_MS


def add_candidates(network, count, *, start=True):
    places = [network.add_candidate() for _ in range(count)]
    if start:
        network.start(*places)
    return places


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


def await_epoch(network, epoch, among=None, within_deltas=400):
    def has_begun():
        nodes = (network.nodes[index] for index in among or network.running)
        return all(node.replica.committee.epoch >= epoch for node in nodes)

    assert network.run_until(has_begun, within_deltas * DELTA_MS), pending(network)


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
    """These payloads are in one chain once each, and the genesis alone vouches for all of it."""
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
    lineage = Lineage(network.committee)
    for proof in archive.proofs():
        lineage.extend(proof)
    for height in range(archive.first_height, archive.decided_height + 1):
        check_block(lineage.at(height), archive.decision(height - 1), archive.block(height))
        assert is_certified(lineage.at(height), archive.certified_header(height))
