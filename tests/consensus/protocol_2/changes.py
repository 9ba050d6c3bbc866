"""Upgrades, and the holes in changes of validators that close with them."""

from dataclasses import replace as replace_setting

import pytest
from msgspec.structs import replace

from consensus.chain.decision import Decision, commit_statement
from consensus.chain.lineage import EpochProof, Lineage
from consensus.chain.terms import TermsError
from consensus.epochs import approvals
from consensus.epochs.messages import (
    Answer,
    Change,
    ChangeStored,
    Plan,
    Readiness,
    SignedWithdrawal,
    readiness_statement,
)
from consensus.limits import DEPARTED_GRACE_MS
from consensus.sync.headers import HeaderVote
from consensus.validators.committee import Versions
from tests.consensus.epochs.corrupt_schedules import _forged_plan, _signed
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
    relink,
    wait,
)
from tests.consensus.scenario import DELTA_MS, load, sent_by, settle

UPGRADED = Versions(2)


def restart(network, index, can_run=None):
    node = network.nodes[index]
    network.crash(index)
    if can_run:
        node.settings = replace_setting(node.settings, can_run=can_run)
    network.start(index)


def withdraw(network, index, terms):
    network.tell(index, lambda replica, now: replica.withdraw(now, terms.digest))
    network.run(2 * DELTA_MS)


def an_upgrade_waits_for_those_who_can_run_it():
    """v3 lacks the code, and with t_a = 0 all must be ready. v1 restarts meanwhile."""
    network = found(5, 2, 0, protocol=1, real_signatures=True)
    restart(network, 3, can_run=Versions(1))
    payloads = load(network, 1, origins=[0], gap_ms=3 * DELTA_MS)
    terms = draft(network, range(5), t_s=2, versions=UPGRADED)
    try:
        approve(network, terms, by=[3])
    except TermsError as error:
        assert "cannot run protocol 2" in str(error)
    else:
        raise AssertionError("it approved what it cannot run")
    approve(network, terms, by=[0, 1, 2])
    network.run(DELTA_MS)
    restart(network, 1)
    network.run(60 * DELTA_MS)
    assert committee_of(network).epoch == 0, "it was ready for what it cannot run"
    assert "to be upgraded" in network.nodes[3].replica.pending_changes()[0].waiting_for
    restart(network, 3, can_run=UPGRADED)
    await_epoch(network, 1)
    assert_whole(network, payloads + load(network, 1))
    archive = network.nodes[0].archive
    sizes = [len(archive.certified_header(h).signatures) for h in (1, archive.decided_height)]
    assert (committee_of(network).versions, sizes) == (UPGRADED, [3, 3])


def terms_try_to_lower_the_versions():
    network = found(4, 1, 1)
    try:
        draft(network, range(4), versions=Versions(1))
    except TermsError as error:
        assert "the chain runs protocol 2" in str(error)
    else:
        raise AssertionError("the protocol fell")


def withdrawn_approvals_are_used(protocol=2):
    """v1 and v2 withdraw, and restart. v0 never hears of it, and approves later."""
    network = found(4, 1, 1, protocol=protocol)
    terms = draft(network, [0, 1, 2, *add_candidates(network, 1)])
    lose(network, lambda _sender, receiver, m: receiver == 0 and "Withdrawal" in type(m).__name__)
    for index in (1, 2):
        approve(network, terms, by=[index])
        network.run(2 * DELTA_MS)
        withdraw(network, index, terms)
    held = dict(network.nodes[0].replica._changes._approvals.held[terms.digest])
    network.crash(1, 2, 3)
    network.start(1, 2, 3)
    network.nodes[0].replica._changes._approvals.held[terms.digest] = held
    approve(network, terms, by=[0])
    network.run(60 * DELTA_MS)
    assert sent_by(network.nodes[0], Plan)
    assert not any(sent_by(node, Readiness) for node in network.nodes[1:]), "some were ready"
    approve(network, terms, by=[1, 2])
    await_epoch(network, 1)


def a_change_that_was_ready_loses_an_approval():
    network = found(4, 1, 1)
    terms = draft(network, range(4), delta_ms=DELTA_MS + 1)
    plan = _forged_plan(network, terms, (0, 1, 2), (0, 1))
    subject = (terms.epoch, terms.expiry_ms, plan.approvals[2].deal_digest)
    signature = network.nodes[2].crypto.sign(("withdrawal", *subject))
    network.transmit(2, 1, SignedWithdrawal(2, *subject, signature))
    network.run(DELTA_MS)
    relink(network)  # v1 passes it on
    network.run(DELTA_MS)
    ready = _signed(network, range(4), readiness_statement(plan.charter.id))
    network.transmit(0, 3, Change(plan, ready))
    network.run(DELTA_MS)
    assert not sent_by(network.nodes[3], ChangeStored), "it was acknowledged"


def an_approver_withdraws_behind_the_collectors_backs():
    """v3 must not stop a change that the three others approve, the last of them late."""
    network = found(4, 1, 1)
    new = add_candidates(network, 1)
    terms = draft(network, [0, 1, 2, *new])
    approve(network, terms, by=[0, 1, 3])
    network.run(0.15 * DELTA_MS)
    deal = sent_by(network.nodes[3], approvals.Approval)[0].deal
    subject = (terms.epoch, terms.expiry_ms, deal.digest)
    signature = network.nodes[3].crypto.sign(("withdrawal", *subject))
    network.nodes[new[0]].replica._changes.receive(
        network.cards[3].verify_key, SignedWithdrawal(3, *subject, signature)
    )
    lose(network, lambda _sender, _receiver, m: isinstance(m, SignedWithdrawal))
    network.run(60 * DELTA_MS)
    assert committee_of(network).epoch == 0
    approve(network, terms, by=[2])
    network.run(2 * DELTA_MS)
    network.crash(2)
    network.run(60 * DELTA_MS)
    assert committee_of(network).epoch == 1, "one validator stopped the change"


def a_member_loses_the_answer_to_its_accusation():
    """v0 deals v1 a bad share and answers. v1 then loses its disk, and v0 falls silent."""
    honest_deal = approvals.make_deal

    def deal(terms, dealer, secret):
        made, shares = honest_deal(terms, dealer, secret)
        spoiled = replace(made, shares=(made.shares[0], bytes(48), made.shares[2]))
        return made if dealer else spoiled, shares

    network = found(3, 1, 0, real_signatures=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(approvals, "make_deal", deal)
        change(network, range(3))
    assert sent_by(network.nodes[0], Answer)
    settle(network)
    node = network.nodes[1]
    network.crash(1)
    node.wipe()
    network.start(1, recover=True)
    wait(network, lambda: node.replica.can_submit)
    assert node.replica.has_coin_share, "its share is lost"
    settle(network)
    network.crash(0)
    assert_whole(network, load(network, 1), among=[1, 2])


def retired_keys_move_the_end_of_their_epoch():
    network = found(4, 1, 1, real_signatures=True)
    change(network, range(4))
    true = network.nodes[0].replica.lineage
    manifest = replace(true.proofs[0].decision.manifest, slot=10**9)
    signatures = _signed(network, (0, 1), commit_statement("subset", 10**9, manifest.hash))
    forged = Lineage(network.committee)
    forged.extend(EpochProof(Decision(manifest, "subset", signatures), true.proofs[0].charter))
    assert forged.latest.id != true.latest.id, "the id does not pin the heights"


def _contact_names(network, index):
    return sorted(each.card.name for each in network.nodes[index].replica.contacts.values())


def retired_keys_come_back_after_an_hour():
    """v3 has been down since before the change, and catches up with its clock an hour on."""
    network = found(4, 1, 1)
    network.crash(3)
    change(network, [1, 2, 3, *add_candidates(network, 1)])
    payloads = load(network, 2, origins=[1], gap_ms=5 * DELTA_MS)
    assert "v0" in _contact_names(network, 1)
    network.run(DEPARTED_GRACE_MS + 60_000)
    payloads += load(network, 1, origins=[1], gap_ms=5 * DELTA_MS)
    assert "v0" not in _contact_names(network, 1), "a member still links with them"
    network.nodes[3].is_executing = False
    network.start(3)
    proof = network.nodes[1].archive.proofs()[0]
    network.tell(3, lambda replica, now: replica.learn_epoch(now, proof))
    assert "v0" not in _contact_names(network, 3), "a node that is catching up links with them"
    network.nodes[3].is_executing = True
    assert_whole(network, payloads)


def a_departed_validator_returns_late_with_a_needed_signature():
    """v0 left before it had signed its epoch's last header, and v1 is dead for good."""
    network = found(4, 1, 1)
    network.crash(1)
    lose(network, lambda sender, _receiver, m: sender == 0 and isinstance(m, HeaderVote))
    change(network, [2, 3, *add_candidates(network, 2)])
    network.crash(0)
    payloads = load(network, 1, origins=[2], gap_ms=5 * DELTA_MS)
    node = network.nodes[2]
    assert node.replica.decided_height >= 2 > node.replica.status().settled_height + 1
    for each in network.nodes:
        each.clock_offset_ms = 2 * DEPARTED_GRACE_MS
    payloads += load(network, 1, origins=[2], gap_ms=5 * DELTA_MS)
    lose(network, lambda *_: False)
    network.start(0)
    network.run(300 * DELTA_MS)
    assert node.replica.status().settled_height >= 2, "its signature is shut out"
    assert_whole(network, payloads)
    assert "v0" not in _contact_names(network, 2)
