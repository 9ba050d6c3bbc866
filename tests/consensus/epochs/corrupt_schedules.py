"""Corrupt dealers, accusers and collectors, and keys that have retired."""

import pytest
from msgspec.structs import replace

from consensus.chain.batch import Certificate
from consensus.chain.decision import Decision, InvalidBlockError, commit_statement
from consensus.chain.header import CertifiedHeader, is_certified
from consensus.chain.lineage import EpochProof, follow
from consensus.chain.terms import Charter
from consensus.epochs.deals import coin_keys, make_deal
from consensus.epochs.messages import (
    Accusation,
    Answer,
    Approval,
    Change,
    ChangeCertified,
    ChangeStored,
    Plan,
    Readiness,
    SignedApproval,
    accusation_statement,
    approval_statement,
    readiness_statement,
    tip_of,
)
from consensus.limits import MUTE_DELTAS
from consensus.sync.decisions import Announcement
from consensus.sync.headers import HeaderVote
from consensus.sync.proofs import Succession
from consensus.validators.committee import Signature
from tests.consensus.epochs.operators import (
    add_candidates,
    approve,
    assert_whole,
    await_epoch,
    change,
    committee_of,
    draft,
    found,
    lose,
)
from tests.consensus.scenario import DELTA_MS, load, sent_by, settle


def _signed(network, signers, statement):
    return tuple(Signature(each, network.nodes[each].crypto.sign(statement)) for each in signers)


def _approval(network, terms, deal):
    statement = approval_statement(terms.digest, deal.digest)
    return Approval(terms, deal, network.nodes[deal.dealer].crypto.sign(statement))


def _accusation(network, terms, deal, accuser, signer):
    subject = terms.digest, deal.digest
    signature = network.nodes[signer].crypto.sign(accusation_statement(*subject))
    return Accusation(*subject, accuser, signature)


def bad_deals_and_false_accusations():
    """Every honest deal is needed, and v1 accuses each."""
    network, corrupt, honest = found(5, 2, 0), (0, 1), range(2, 5)
    lose(network, lambda sender, _receiver, _message: sender in corrupt)
    terms = draft(network, range(1, 5))
    approve(network, terms, by=[2])
    network.run(DELTA_MS)
    copied = sent_by(network.nodes[2], Approval)[0].deal
    own, _ = make_deal(terms, 0, b"secret")
    bad = (
        replace(own, sealing_key=copied.sealing_key, shares=copied.shares),
        replace(copied, dealer=1),
    )
    for deal in bad:
        for index in honest:
            network.transmit(deal.dealer, index, _approval(network, terms, deal))

    def accuse(collector, step):
        plans = {message for _, message in step.sends if isinstance(message, Plan)}
        for deal in (deal for plan in plans for deal in plan.deals if collector in honest):
            network.transmit(1, collector, _accusation(network, terms, deal, 1, signer=1))

    network.observers.append(accuse)
    network.transmit(1, 2, _accusation(network, terms, copied, 3, signer=1))
    network.run((MUTE_DELTAS + 1) * DELTA_MS)
    approve(network, terms, by=honest[1:])
    await_epoch(network, 1, honest)
    nodes = [network.nodes[index] for index in honest]
    assert all(node.replica.has_coin_share for node in nodes), "a member has no share of the coin"
    revealed = {answer.accuser for node in nodes for answer in sent_by(node, Answer)}
    assert revealed == {1}, "an honest member's share was revealed"
    assert any(bad[0] in plan.deals for plan in sent_by(nodes[0], Plan))
    assert {each.digest for each in bad}.isdisjoint(nodes[0].archive.proofs()[0].charter.deals)
    assert_whole(network, load(network, 1, origins=honest), among=honest)


def _forged_plan(network, terms, approvers, dealers):
    deals = {each: make_deal(terms, each, b"secret")[0] for each in approvers}
    signed = tuple(
        SignedApproval(each, deal.digest, _approval(network, terms, deal).signature)
        for each, deal in deals.items()
    )
    chosen = tuple(deals[each] for each in dealers)
    charter = Charter(terms, coin_keys(terms, chosen), tuple(deal.digest for deal in chosen))
    return Plan(charter, signed, chosen, ())


def a_collector_cuts_corners():
    """It is lent the signatures that it shows, so each change lacks only one thing."""
    network = found(4, 1, 1)
    terms = draft(network, [*range(4), *add_candidates(network, 1)])

    def is_acknowledged(approvers=(0, 1, 2), dealers=(0, 1), ready=(0, 1, 2, 4), for_id=None):
        plan = _forged_plan(network, terms, approvers, dealers)
        statement = readiness_statement(for_id or plan.charter.id)
        network.transmit(0, 3, Change(plan, _signed(network, ready, statement)))
        network.run((MUTE_DELTAS + 1) * DELTA_MS)
        return bool(sent_by(network.nodes[3], ChangeStored))

    assert not is_acknowledged(approvers=(0, 1)), "too few approved"
    assert not is_acknowledged(dealers=(0,)), "too few dealt"
    assert not is_acknowledged(ready=(0, 1, 4)), "too few were ready"
    assert not is_acknowledged(ready=(0, 1, 2, 3)), "the newcomer was not ready"
    assert not is_acknowledged(for_id=bytes(32)), "they were ready for another change"
    assert is_acknowledged()


def a_collector_invents_the_coin_keys():
    network = found(4, 1, 1)
    plan = _forged_plan(network, draft(network, range(4), delta_ms=1), (0, 1, 2), (0, 1))
    keys = plan.charter.coin_keys  # v3's own is left as it is
    false = replace(plan.charter, coin_keys=(keys[1], keys[0], *keys[2:]))
    network.transmit(0, 3, replace(plan, charter=false))
    network.run((MUTE_DELTAS + 1) * DELTA_MS)
    assert not sent_by(network.nodes[3], Readiness), "it is ready for a false coin"
    network.transmit(0, 3, plan)
    network.run(DELTA_MS)
    assert sent_by(network.nodes[3], Readiness)


def retired_keys_sign_for_later_heights():
    network, retired = found(4, 1, 1, real_signatures=True), range(4)
    new = add_candidates(network, 4)
    change(network, new)
    settle(network)
    victim, committee = network.nodes[new[0]], committee_of(network)
    height = victim.replica.decided_height

    def decided(manifest):
        statement = commit_statement("fast", manifest.slot, manifest.hash)
        return Decision(manifest, "fast", _signed(network, retired, statement))

    def show(*messages):
        for sender, message in zip(retired, messages, strict=False):
            network.transmit(sender, new[0], message)
        network.run((MUTE_DELTAS + 1) * DELTA_MS)
        assert victim.halt is None, "retired keys halted a validator"
        assert victim.replica.network_height == height, "retired keys decided a block"
        assert not victim.replica.is_awake, "retired keys woke the chain"

    last = victim.manifest(height)
    following = replace(last, slot=height + 1, parent=last.hash)
    show(Announcement(decided(following)))
    show(Announcement(decided(replace(victim.manifest(1), time_ms=1))))  # a fork of their own epoch

    terms = draft(network, retired)
    plan = _forged_plan(network, terms, retired, (0, 1))
    tip = tip_of(plan.charter)
    proof = EpochProof(decided(replace(following, tips=(*last.tips, tip))), plan.charter)
    show(
        Succession(proof),
        ChangeCertified(Certificate(tip, _signed(network, retired, tip.statement))),
        _approval(network, terms, make_deal(terms, 2, b"secret")[0]),
    )
    with pytest.raises(InvalidBlockError, match="not a decision of epoch 1"):
        follow(committee, proof)

    header = replace(victim.headers[height], height=height + 1, app_hash=b"false")
    signatures = _signed(network, retired, header.statement)
    show(*(HeaderVote(header, each.signature) for each in signatures))
    assert not is_certified(committee, CertifiedHeader(header, signatures))
    assert_whole(network, load(network, 2, origins=new), among=new)
