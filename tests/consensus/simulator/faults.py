"""Bugs to plant in the protocol. Each takes pytest's `monkeypatch`, which undoes it afterwards."""

from msgspec.structs import replace

from consensus.agreement.binary_agreement import BinaryAgreement, BVal
from consensus.agreement.block_agreement import BlockAgreement
from consensus.agreement.buffers import Buffers
from consensus.agreement.context import SlotContext
from consensus.agreement.fast_path import Confirm, FastPath, Locked, Vote
from consensus.agreement.iteration import Iteration
from consensus.agreement.journal import Journal
from consensus.agreement.ranked import Values
from consensus.agreement.reliable_broadcast import ReliableBroadcast
from consensus.chain import manifest
from consensus.gossip.acknowledgements import Certificates
from consensus.gossip.origin import Origin
from consensus.gossip.pool import Pool
from consensus.message import require
from consensus.replica import Replica
from consensus.runtime import Runtime
from consensus.sequencer import Sequencer
from consensus.validators.thresholds import Thresholds


def wrap(patch, owner, name, wrapper):
    """The wrapper gets the original, and then its arguments."""
    original = getattr(owner, name)
    patch.setattr(owner, name, lambda *arguments: wrapper(original, *arguments))


def _shrink(patch, quorum):
    size = getattr(Thresholds, quorum).fget
    patch.setattr(Thresholds, quorum, property(lambda thresholds: size(thresholds) - 1))


def lift_invariants(patch):
    """The replica would stop itself first, and the check under test would never see the fault."""
    patch.setattr("consensus.agreement.slot.assert_may_say", lambda _journal, _message: None)


def _forget_on_restart(patch, kind):
    def restore(original, journal, decode):
        original(journal, decode)
        journal.forget(lambda message: isinstance(message, kind))

    wrap(patch, Journal, "restore", restore)


def n_minus_t_s_one_too_small(patch):
    _shrink(patch, "sync_quorum")


def n_minus_t_a_one_too_small(patch):
    _shrink(patch, "async_quorum")


def t_s_plus_one_one_too_small(patch):
    _shrink(patch, "one_honest")


def no_lock_in_abandon(patch):
    lift_invariants(patch)
    patch.setattr(FastPath, "_lock_to_name", lambda _: None)


def pairs_ignore_locks(patch):
    """Validators name their locks, and a pair need not be for the manifest that they name."""

    def form_pair(original, values, abandons):
        return original(values, {who: replace(each, lock=None) for who, each in abandons.items()})

    wrap(patch, Values, "form_pair", form_pair)
    patch.setattr(Values, "_check_abandons", lambda _values, _abandons: None)


def no_wait_for_other_headers(patch):
    patch.setattr("consensus.agreement.iteration.CLEAN_DELTAS", 0)


def no_cut_off_for_notify(patch):
    patch.setattr(Iteration, "_is_in_time_to_notify", lambda _: True)


def waits_start_before_the_message_has_left(patch):
    def forward(original, iteration):
        proposers = [header.proposer for header in iteration._unforwarded]
        original(iteration)
        for proposer in proposers:
            start_wait(iteration, proposer)

    start_wait = Iteration._start_wait
    wrap(patch, Iteration, "_forward", forward)
    patch.setattr(Iteration, "_start_wait", lambda *_: None)


def waits_end_with_sockets_unread(patch):
    def set_alarm(sequencer, time_ms):
        sequencer._machine.set_alarm(time_ms, sequencer._tick)

    patch.setattr(Sequencer, "_set_alarm", set_alarm)
    patch.setattr(Runtime, "has_read_up_to", Runtime.has_come)


def the_cut_off_counts_from_entry(patch):
    def enter(original, iteration, value, timeouts, _caused_ms):
        original(iteration, value, timeouts, iteration._context.runtime.now.monotonic_ms)

    wrap(patch, Iteration, "enter", enter)


def the_cut_off_is_judged_before_the_value_leaves(patch):
    def relay(original, iteration, value):
        original(iteration, value)
        iteration._context.runtime.step.once_sent.pop()()

    wrap(patch, Iteration, "_relay", relay)


def iterations_are_left_with_sockets_unread(patch):
    def enter(original, agreement, number, timeouts):
        original(agreement, number, timeouts)
        agreement._entry = agreement._entry._replace(due_ms=agreement._entry.caused_ms)

    wrap(patch, BlockAgreement, "_enter", enter)


def commits_despite_a_second_header(patch):
    patch.setattr(Iteration, "_has_equivocated", lambda _iteration, _proposer: False)


def votes_share_a_sync_with_batches(patch):
    def take_step(original, runtime, deadline_ms):
        step = original(runtime, deadline_ms)
        step.journal = [*step.journal, *step.writes]
        return step

    wrap(patch, Runtime, "take_step", take_step)


def timing_as_in_version_0_1(patch):
    waits_start_before_the_message_has_left(patch)
    waits_end_with_sockets_unread(patch)
    commits_despite_a_second_header(patch)
    votes_share_a_sync_with_batches(patch)


def no_conf_step(patch):
    patch.setattr(
        BinaryAgreement, "_confirmed_values", lambda _, state: state.union(state.auxes, 3)
    )


def vote_forgotten_on_restart(patch):
    _forget_on_restart(patch, Vote)


def lock_forgotten_on_restart(patch):
    lift_invariants(patch)
    _forget_on_restart(patch, Locked)


def no_echo_after_delivery(patch):
    wrap(patch, ReliableBroadcast, "echo", lambda echo, self, m: self.delivered or echo(self, m))


def early_headers_ignored(patch):
    def receive(original, iteration, header):
        if header.proposer in iteration._proposals:
            original(iteration, header)

    wrap(patch, Iteration, "_receive_header", receive)


def certificates_not_adopted(patch):
    def receive(original, buffers, sender, wake):
        best = dict(buffers._certificates.best)
        original(buffers, sender, wake)
        buffers._certificates.best = best
        buffers.wake()

    wrap(patch, Buffers, "receive", receive)


def batches_not_sent_again(patch):
    patch.setattr(Pool, "repeat_offers", lambda _pool, _peer: None)


def no_relay_in_past_rounds(patch):
    def receive(original, agreement, sender, message):
        if not (isinstance(message, BVal) and message.round < agreement.round):
            original(agreement, sender, message)

    wrap(patch, BinaryAgreement, "receive", receive)


def iterations_too_short(patch):
    patch.setattr("consensus.agreement.iteration.TIMEOUT_DELTAS", 2)


def only_the_first_buffer_counts(patch):
    def build(parent, buffers, thresholds):
        emptied = [replace(each, tips=()) for each in buffers[1:]]
        return manifest.build_manifest(parent, [buffers[0], *emptied], thresholds)

    _build_manifests_with(patch, build)


def the_latest_time_wins(patch):
    def build(parent, buffers, thresholds):
        latest_ms = max(each.time_ms for each in buffers)
        moved = [replace(each, time_ms=latest_ms) for each in buffers]
        return manifest.build_manifest(parent, moved, thresholds)

    _build_manifests_with(patch, build)


def _build_manifests_with(patch, build):
    for module in ("consensus.agreement.buffers", "consensus.simulator.adversary.forger"):
        patch.setattr(f"{module}.build_manifest", build)


def accepted_before_it_is_certified(patch):
    def submit(original, origin, payload):
        original(origin, payload)
        origin._accept(origin.last)

    wrap(patch, Origin, "submit", submit)


def pending_batches_made_again_on_restart(patch):
    def restore(original, pool):
        original(pool)
        own = pool.acknowledged(pool._runtime.me)
        pool.displaced.extend(entry.batch for entry in own)

    wrap(patch, Pool, "_restore", restore)
    patch.setattr(Pool, "take_displaced", lambda pool: pool.displaced.popleft())


def a_repeat_is_a_fault(patch):
    def hear(original, context, part, sender, message):
        require((sender, message.key) not in context._heard, "a repeated message")
        original(context, part, sender, message)

    wrap(patch, SlotContext, "_hear", hear)


def no_limit_on_early_messages(patch):
    patch.setattr("consensus.agreement.early.EARLY_MESSAGES_MARGIN", 10**9)


def acknowledgements_kept_for_ever(patch):
    def commit(original, certificates, committed):
        signatures = certificates._signatures
        original(certificates, committed)
        certificates._signatures = signatures

    wrap(patch, Certificates, "commit", commit)


def votes_alone_are_a_lock(patch):
    """A validator confirms n-t_a Votes, though it has no manifest to attach to its Abandon."""
    lift_invariants(patch)

    def confirm(original, fast_path):
        original(fast_path)
        context = fast_path._context
        if voted := fast_path._votes.quorum(context.thresholds.async_quorum):
            context.say(Confirm(context.slot, voted[0]))

    wrap(patch, FastPath, "_confirm", confirm)


def slots_wait_for_batches(patch):
    def open_slot(original, replica):
        if replica.complete_height == replica.decided_height:
            original(replica)

    wrap(patch, Replica, "_open_slot", open_slot)


def unknown_instances_accepted(patch):
    patch.setattr("consensus.agreement.common_subset.require", lambda _condition, _complaint: None)
