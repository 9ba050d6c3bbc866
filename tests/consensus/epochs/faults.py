"""Bugs to plant in the rules of epochs. Each takes pytest's `monkeypatch`."""

from dataclasses import replace
from types import SimpleNamespace

import msgspec

from consensus.agreement.buffers import Buffers
from consensus.agreement.context import SlotContext
from consensus.agreement.slot import Slot
from consensus.chain import lineage, manifest
from consensus.chain.batch import CHANGE
from consensus.epochs import approvals, context
from consensus.epochs.approvals import Approvals
from consensus.epochs.changes import Changes
from consensus.epochs.coin_share import CoinShare
from consensus.epochs.collector import Collector
from consensus.epochs.context import ChangeContext
from consensus.epochs.incoming import Incoming
from consensus.epochs.plans import Kept, Plans
from consensus.epochs.withdrawals import Withdrawals
from consensus.gossip.acknowledgements import Certificates
from consensus.gossip.pool import Pool
from consensus.greetings import Greeter
from consensus.recovery import Recovery
from consensus.runtime import Runtime
from consensus.sync.decisions import DecisionLog
from consensus.sync.headers import Certifier
from consensus.sync.proofs import ProofLog
from consensus.validators.committee import NO_SEAT
from tests.consensus.simulator.faults import wrap


def _waive(patch, module, reason):
    def require(original, condition, given):
        original(condition or given == reason, given)

    wrap(patch, module, "require", require)


def _name_changes(patch, choose):
    """`choose` gets the changes that a manifest's buffers name, and returns those that it names."""

    def child(original, parent, tips, time_ms, contributors):
        tips = list(tips)
        made = original(parent, tips, time_ms, contributors)
        changes = sorted((tip for tip in tips if tip.origin == CHANGE), key=lambda tip: tip.digest)
        return msgspec.structs.replace(made, tips=(*made.batch_tips, *choose(changes)))

    wrap(patch, manifest, "_child", child)


# Putting a change together


def approvals_not_counted(patch):
    def advance(original, collector, approvals):
        runtime, true = collector._runtime, collector._runtime.thresholds
        runtime.thresholds = SimpleNamespace(n=true.n, sync_quorum=1, one_honest=true.one_honest)
        try:
            return original(collector, approvals)
        finally:
            runtime.thresholds = true

    wrap(patch, Collector, "advance", advance)
    _waive(patch, context, "too few approvals")
    patch.setattr(Withdrawals, "undo", lambda *_: False)


def dealers_not_counted(patch):
    _waive(patch, context, "a coin from too few dealers")


def readiness_not_verified(patch):
    _waive(patch, context, "a change with a forged readiness")


def one_ready_member_is_enough(patch):
    def are_enough_ready(context, terms, ready):
        return bool(ready) and set(ready).issuperset(context.newcomers(terms))

    patch.setattr(ChangeContext, "are_enough_ready", are_enough_ready)


def newcomers_not_awaited(patch):
    patch.setattr(ChangeContext, "newcomers", lambda *_: [])


def anyone_may_accuse_in_any_name(patch):
    _waive(patch, approvals, "a forged accusation")


def accusations_not_answered(patch):
    patch.setattr(Approvals, "answer", lambda *_: None)


def no_dealer_is_passed_over(patch):
    patch.setattr(Collector, "_is_passed_over", lambda one, dealer: dealer in one._malformed)


def ready_with_a_bad_share(patch):
    patch.setattr("consensus.epochs.incoming.secret_in", lambda *_: b"any")


def ready_for_any_coin_keys(patch):
    def conclude(original, incoming, offered, plan, bad_deals):
        original(incoming, offered, plan, bad_deals or [])

    wrap(patch, Incoming, "_conclude", conclude)


def plans_kept_in_memory(patch):
    def keep(plans, plan, ready_for=None):
        plans.kept[plan.charter.id] = Kept(plan.charter, ready_for)

    patch.setattr(Plans, "keep", keep)


def readiness_chosen_after_the_sync(patch):
    def repeat(incoming, key, _change_id=None):
        def send():
            for charter, _ in incoming._plans.open:
                incoming._context.send(key, incoming._readiness(charter.terms.digest, charter.id))

        incoming._runtime.store.when_synced(send)

    patch.setattr(Incoming, "repeat", repeat)


def no_blocks_to_pass_an_expiry(patch):
    patch.setattr(Changes, "_make_time_pass", lambda _: None)


# The last slot


def manifests_name_no_change(patch):
    _name_changes(patch, lambda _: [])


def the_highest_change_wins(patch):
    _name_changes(patch, lambda changes: changes[-1:])


def manifests_name_expired_changes(patch):
    _name_changes(patch, lambda changes: changes[:1])


def terms_never_expire(patch):
    def is_open(original, certificates, tip):
        if tip.origin == CHANGE:
            return tip.incarnation == certificates._runtime.committee.epoch
        return original(certificates, tip)

    def is_current(context, terms):
        return terms.epoch == context.runtime.committee.epoch

    manifests_name_expired_changes(patch)
    no_blocks_to_pass_an_expiry(patch)
    wrap(patch, Certificates, "is_open", is_open)
    patch.setattr(ChangeContext, "is_open", is_current)
    patch.setattr(ChangeContext, "is_fresh", is_current)


def certificates_outlive_their_epoch(patch):
    wrap(
        patch,
        Certificates,
        "is_open",
        lambda is_open, c, tip: tip.origin == CHANGE or is_open(c, tip),
    )


def a_decided_slot_keeps_its_timers(patch):
    patch.setattr(Slot, "_is_decided", property(lambda _: False, lambda *_: None), raising=False)


# The next epoch


def the_first_slot_sleeps(patch):
    is_due = property(lambda buffers: not buffers.awake and bool(buffers._certificates.best))
    patch.setattr(Buffers, "is_due", is_due)


def the_thresholds_stay(patch):
    def successor(original, committee, proof):
        return replace(original(committee, proof), thresholds=committee.thresholds)

    wrap(patch, lineage, "_successor", successor)


def the_coin_keys_stay(patch):
    def successor(original, committee, proof):
        return replace(original(committee, proof), coin_keys=committee.coin_keys)

    wrap(patch, lineage, "_successor", successor)


def retired_keys_still_verify(patch):
    def verifier(runtime, committee):
        keys = [holder.card.verify_key for holder in committee.holders]
        return lambda seat, *signed: runtime.crypto.is_signed_by(keys[seat], *signed)

    patch.setattr(Runtime, "verifier", verifier)


def a_fork_of_an_ended_epoch_halts(patch):
    def learn(original, log, peer, decision):
        if other := log._rival(decision):
            log._keep_fork(other, decision)
        return original(log, peer, decision)

    wrap(patch, DecisionLog, "learn", learn)


def those_who_left_still_vote(patch):
    patch.setattr(SlotContext, "require_signature", lambda *_: None)
    patch.setattr(Runtime, "may_vote", property(lambda each: each.may_sign and each.me != NO_SEAT))


def batches_of_those_who_left_are_refused(patch):
    patch.setattr(lineage, "WINDOW", 0)


def retires_with_batches_in_hand(patch):
    patch.setattr(Pool, "holds_what_may_commit", lambda _: False)


def headers_signed_before_the_last_epoch_is_settled(patch):
    def sign(original, certifier, height):
        certifier._signing_epoch = certifier._runtime.lineage.latest.epoch
        original(certifier, height)

    wrap(patch, Certifier, "_sign", sign)


# Those who were away


def proofs_not_fetched(patch):
    patch.setattr(ProofLog, "poll", lambda _: None)


def plans_not_fetched(patch):
    patch.setattr(CoinShare, "ask", lambda *_: None)


def blamed_before_its_greeting(patch):
    def learn(original, greeter, peer, decision):
        greeter._greeted_by.add(peer)
        return original(greeter, peer, decision)

    wrap(patch, Greeter, "learn", learn)


def newcomers_sign_without_their_readiness(patch):
    patch.setattr(Changes, "was_ready", True)


def every_newcomer_without_its_readiness_recovers(patch):
    def check_readiness(recovery, *, is_kept):
        runtime = recovery._runtime
        if runtime.committee.epoch and runtime.is_member and not is_kept:
            runtime.may_sign = False
            recovery._begin()

    patch.setattr(Recovery, "check_readiness", check_readiness)


def greetings_not_counted_again(patch):
    patch.setattr(Recovery, "enter_epoch", lambda *_: None)
