"""Reliable broadcast, binary agreement, and the three exits that are built on them."""

from itertools import product
from random import Random

import pytest

from consensus.agreement.binary_agreement import Aux, BinaryAgreement, BVal, Conf, RoundShare, Term
from consensus.agreement.common_subset import Decided, Input
from consensus.agreement.context import SlotContext
from consensus.agreement.journal import Journal
from consensus.agreement.reliable_broadcast import Echo, Need, Ready, Supply
from consensus.chain.manifest import merge_manifests
from consensus.message import MisbehaviourError
from consensus.wire import decode_journal_entry
from tests.consensus.rig import Cast, Rig

BOTH = frozenset([False, True])


def deliver(rig, instance, value):
    rig.hear([instance], Input(1, value))
    rig.hear(range(rig.thresholds.t_s + 1), Ready(1, instance, value.hash))


def test_ready_follows_n_minus_t_s_echoes_or_t_s_plus_one_readies():
    rig = Rig(6, 2, 1)
    digest = rig.value().hash
    rig.hear([0, 1, 2, 2], Echo(1, 0, digest))
    rig.hear([0, 1, 1], Ready(1, 1, digest))
    assert not rig.said(Ready)
    rig.hear([3], Echo(1, 0, digest))
    rig.hear([2], Ready(1, 1, digest))
    assert [each.instance for each in rig.said(Ready)] == [0, 1]
    assert [each.instance for each in rig.said(BVal)] == [1]  # only that one is delivered


def test_the_first_value_is_echoed_even_after_delivery():
    rig = Rig(5, 2, 0)
    rig.hear([1, 2, 3], Ready(1, 0, rig.value(0).hash))
    rig.hear([0], Input(1, rig.value(0)))
    rig.hear([0], Input(1, rig.value(1)))
    assert rig.said(Echo) == [Echo(1, 0, rig.value(0).hash)]


def test_a_late_echoer_supplies_a_manifest_that_was_needed_earlier():
    rig = Rig(4, 1, 1)
    value = rig.value()
    rig.hear([1], Need(1, 0, value.hash))
    rig.hear([0], Input(1, value))
    assert rig.said(Supply) == [Supply(1, 0, value.manifest)]


def test_exit_1_needs_no_agreement_but_waits_for_the_manifest():
    rig = Rig(5, 2, 0)
    value = rig.value()
    for instance in range(3):
        rig.hear([0, 1, 2], Ready(1, instance, value.hash))
    rig.hear([0], Supply(1, 0, rig.value(1).manifest))
    assert rig.said(Need)
    assert not rig.said(Decided)
    rig.hear([1], Supply(1, 0, value.manifest))
    assert (rig.slot.subset.exit, rig.said(Decided)[0].manifest) == (1, value.manifest)
    rig.hear([0], Decided(1, value.manifest))
    assert rig.decision is None
    rig.hear([1], Decided(1, value.manifest))
    assert rig.decision.path == "subset"
    assert rig.decision.is_certified(rig.committee.verify, rig.thresholds)


@pytest.mark.parametrize("origins, exit_number", [((0, 0), 2), ((0, 1, 2), 3)])
def test_exits_2_and_3_wait_for_every_agreement(origins, exit_number):
    rig = Rig(4, 1, 1)
    values = [rig.value(origin) for origin in origins]
    for instance, value in enumerate(values):
        deliver(rig, instance, value)
    for instance in range(3):
        assert BVal(1, 3, 1, False) not in rig.said(BVal)
        rig.hear([0, 1], Term(1, instance, True))
    assert BVal(1, 3, 1, False) in rig.said(BVal)
    assert not rig.said(Decided)
    rig.hear([0, 1], Term(1, 3, False))
    merged = merge_manifests(rig.genesis, [value.manifest for value in values])
    assert (rig.slot.subset.exit, rig.said(Decided)[0].manifest) == (exit_number, merged)
    assert sum(tip.number for tip in merged.tips) == len(set(origins))


def test_an_instance_outside_the_committee_is_a_fault():
    with pytest.raises(MisbehaviourError):
        Rig(4, 1, 1).hear([0], Term(1, 4, True))


def finish_round(rig, number):
    """Lead instance 0 through a round in which both values are accepted."""
    for value in (True, False):
        rig.hear([0, 1], BVal(1, 0, number, value))
    rig.hear([0], Aux(1, 0, number, True))
    rig.hear([1], Aux(1, 0, number, False))


def test_the_coin_share_waits_for_n_minus_t_a_confs():
    rig = Rig(4, 1, 1)
    deliver(rig, 0, rig.value())
    for number in (1, 2):
        finish_round(rig, number)
        rig.hear([0, 1], Conf(1, 0, number, BOTH))
    finish_round(rig, 3)
    rig.hear([0], Conf(1, 0, 3, BOTH))
    assert Conf(1, 0, 3, BOTH) in rig.said(Conf)
    assert not rig.said(RoundShare | Term)
    rig.hear([1], Conf(1, 0, 3, BOTH))
    assert rig.said(RoundShare)
    rig.hear([2], RoundShare(1, 0, 3, bytes(96)))
    assert [fault.peer for fault in rig.host.step.faults] == [2]
    assert max(each.round for each in rig.said(BVal)) == 3
    rig.hear([0], RoundShare(1, 0, 3, rig.crypto[0].make_share(("round", 1, 0, 3))))
    assert max(each.round for each in rig.said(BVal)) == 4


def test_a_past_rounds_value_is_still_relayed():
    rig = Rig(4, 1, 1)
    deliver(rig, 0, rig.value())
    for message in BVal(1, 0, 1, True), Aux(1, 0, 1, True), Conf(1, 0, 1, frozenset([True])):
        rig.hear([0, 1], message)
    assert BVal(1, 0, 2, True) in rig.said(BVal)
    rig.hear([1, 2], BVal(1, 0, 1, False))
    assert BVal(1, 0, 1, False) in rig.said(BVal)


class Agreements:
    """Three honest validators of four, heard in any order, and one that lies at random."""

    def __init__(self, inputs, seed):
        self.cast, self.random, self.inputs = Cast(4, 1, 1, seed), Random(seed), inputs
        self.runtimes = [self.cast.runtime(me) for me in range(3)]
        self.restart()
        for to, number in product(range(3), range(1, 6)):
            lie = self.random.random() < 0.5
            lies = BVal(1, 0, number, lie), Aux(1, 0, number, lie)
            self.flying += [(3, to, m) for m in (*lies, Conf(1, 0, number, frozenset([lie])))]
        self.flying += [(3, to, Term(1, 0, not inputs[0])) for to in range(3)]

    def restart(self):
        """Only the journals are left. The liar does not repeat itself."""
        self.flying, self.contexts, self.agreements = [], [], []
        for runtime, value in zip(self.runtimes, self.inputs, strict=True):
            journal = Journal(runtime.journal)
            journal.restore(decode_journal_entry)
            context = SlotContext(runtime, journal, self.cast.genesis)
            agreement = BinaryAgreement(context, 0)
            for message in journal:
                agreement.restore(message)
                context.own_messages.append(message)
            agreement.start(value)
            self.contexts.append(context)
            self.agreements.append(agreement)

    def step(self):
        for me, context in enumerate(self.contexts):
            self.flying += [(me, to, said) for said in context.own_messages for to in range(3)]
            context.own_messages.clear()
        if not self.flying:
            return False
        sender, receiver, message = self.flying.pop(self.random.randrange(len(self.flying)))
        self.agreements[receiver].receive(sender, message)
        return True

    def finish(self):
        while self.step():
            pass
        assert all(agreement.stopped for agreement in self.agreements)
        [output] = {agreement.output for agreement in self.agreements}
        assert output in self.inputs


@pytest.mark.parametrize("inputs", [(1, 1, 1), (0, 0, 0), (1, 0, 0), (1, 1, 0)])
def test_binary_agreement_agrees_on_an_honest_input_and_stops(inputs):
    for seed in range(12):
        Agreements([bool(each) for each in inputs], seed).finish()


def test_binary_agreement_finishes_though_all_restart_in_any_round():
    rounds = set()
    for seed in range(40):
        group = Agreements([True, False, False], seed)
        for _ in range(10 * seed):
            group.step()
        rounds |= {agreement.round for agreement in group.agreements}
        group.restart()
        group.finish()
    assert rounds >= {1, 2, 3}
