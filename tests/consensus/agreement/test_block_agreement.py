"""Block agreement, step by step, at (5, 2, 0): n-t_s is 3, n-t_a is 5 and κ is 3."""

import pytest
from msgspec.structs import replace

from consensus.agreement.block_agreement import GiveUp, Output
from consensus.agreement.common_subset import Input
from consensus.agreement.fast_path import Abandon
from consensus.agreement.iteration import (
    Commit,
    Forward,
    LeaderShare,
    Notify,
    Propose,
    SignedStatus,
    Status,
    Timeout,
    notify_statement,
    propose_statement,
)
from consensus.message import MisbehaviourError
from tests.consensus.rig import Rig

OTHERS = range(4)


@pytest.fixture
def rig():
    return Rig(5, 2, 0)


def status(rig, iteration, value):
    timeouts = rig.signatures(Timeout(1, iteration - 1).statement, range(3))
    return Status(1, iteration, value, timeouts if iteration > 1 else ())


def propose(rig, value, held=None):
    statuses = tuple(
        SignedStatus(i, each.rank, each.hash, rig.signed(i, Status(1, 1, each, ())).signature)
        for i, each in enumerate(held or [value] * 3)
    )
    return Propose(1, 1, value, statuses)


def toss(rig, iteration):
    for sender in range(3):
        share = rig.crypto[sender].make_share(("leader", 1, iteration))
        rig.hear([sender], LeaderShare(1, iteration, share))
    return rig.slot.agreement.leader(iteration)


def test_an_iteration_from_status_to_output(rig):
    value = rig.value()
    rig.hear([0], status(rig, 1, value))
    assert rig.said(Abandon)
    assert not rig.said(Propose)
    rig.hear([1], status(rig, 1, value))
    rig.hear(OTHERS, propose(rig, value))
    assert len(rig.said(Forward)) == 5
    rig.wait(0.99)
    assert not rig.said(LeaderShare)
    rig.wait(0.01)
    assert rig.said(LeaderShare)
    assert not rig.said(Commit)
    toss(rig, 1)
    rig.hear([0], Commit(1, 1, value.hash))
    assert not rig.said(Notify)
    rig.hear([1], Commit(1, 1, value.hash))
    [notify] = rig.said(Notify)
    rig.hear([0], Notify(1, 1, notify.value))
    assert not rig.said(Output)
    rig.hear([1], Notify(1, 1, notify.value))
    assert rig.said(Output)
    assert rig.said(Input)[0].value.hash == value.hash
    assert rig.slot.deadline_ms is None


@pytest.mark.parametrize("header_comes_first", [True, False])
def test_a_leader_with_two_headers_gets_no_commit(rig, header_comes_first):
    value, other = rig.value(0), rig.value(1)
    leader = toss(rig, 1)
    assert leader != rig.me
    signature = rig.crypto[leader].sign(propose_statement(1, 1, other.hash))
    heard = [((leader + 1) % 4, Forward(1, 1, leader, other.hash, signature))]
    heard.insert(int(header_comes_first), (leader, propose(rig, value)))
    rig.hear([0], status(rig, 1, value))
    for sender, message in heard:
        rig.hear([sender], message)
    rig.wait(2)
    assert not rig.said(Commit)
    assert [(e.validator, e.kind) for e in rig.host.archive.evidence()] == [(leader, "propose")]


@pytest.mark.parametrize("deltas, notifies", [(5.99, True), (6, False)])
def test_notify_is_cut_off_at_six_deltas_but_the_rank_is_kept(rig, deltas, notifies):
    value = rig.value()
    rig.hear([0], status(rig, 1, value))
    rig.hear([0], propose(rig, value))
    rig.wait(deltas)
    rig.hear([0, 1, 2], Commit(1, 1, value.hash))
    assert bool(rig.said(Notify)) == notifies
    assert rig.slot.agreement.best.rank == 1


def test_a_proposal_must_be_of_the_highest_rank(rig):
    low, high = rig.value(0), rig.value(1, rank=1)
    with pytest.raises(MisbehaviourError, match="outranked"):
        rig.hear([0], propose(rig, low, held=[low, high, low]))
    rig.hear([1], status(rig, 2, low))
    rig.hear([2], status(rig, 2, high))
    assert rig.said(Propose)[0].value.hash == high.hash


def test_it_times_out_at_eight_deltas_and_moves_on_with_n_minus_t_s(rig):
    rig.hear([0], status(rig, 1, rig.value()))
    rig.wait(7.99)
    assert not rig.said(Timeout)
    rig.wait(0.01)
    assert rig.said(Timeout)
    assert rig.said(LeaderShare)
    rig.hear([0], Timeout(1, 1))
    assert rig.slot.agreement.iteration == 1
    rig.hear([1], Timeout(1, 1))
    assert rig.slot.agreement.iteration == 2


@pytest.mark.parametrize("protocol, skipped", [(1, [1, 1, 2, 2, 3, 3]), (2, [7, 7, 8, 8])])
def test_a_later_status_needs_its_timeouts_and_its_rounds_skipped_iterations_time_out(
    protocol, skipped
):
    rig = Rig(5, 2, 0, protocol)
    later = status(rig, 9, rig.value())
    with pytest.raises(MisbehaviourError):
        rig.hear([0], replace(later, timeouts=later.timeouts[1:]))
    rig.hear([1], later)
    assert [each.iteration for each in rig.said(Timeout | LeaderShare)] == skipped
    assert [each.iteration for each in rig.said(Status)] == [9]


def test_the_first_kappa_leaders_are_distinct_contributors(rig):
    rig.slot._context.parent = replace(rig.genesis, contributors=(0, 2, 3))
    assert sorted(toss(rig, iteration) for iteration in (1, 2, 3)) == [0, 2, 3]


@pytest.mark.parametrize("protocol, last", [(1, 3), (2, 12)])
def test_it_gives_up_only_with_n_minus_t_a_timeouts_of_the_last_iteration(protocol, last):
    rig = Rig(5, 2, 0, protocol)
    rig.hear([0], status(rig, last + 4, rig.value()))
    rig.hear(OTHERS, Timeout(1, last - 1))
    rig.hear([0, 1, 2], Timeout(1, last))
    assert not rig.said(GiveUp)
    rig.hear([3], Timeout(1, last))
    [give_up] = rig.said(GiveUp)
    other = Rig(5, 2, 0, protocol)
    with pytest.raises(MisbehaviourError):
        other.hear([0], replace(give_up, timeouts=give_up.timeouts[1:]))
    other.hear([1], give_up)
    assert other.slot.agreement.gave_up
    assert other.said(Input)


def test_an_output_is_handed_on_and_is_the_only_input(rig):
    value = rig.value(1, rank=4)
    notifies = rig.signatures(notify_statement(1, 4, value.hash), range(3))
    with pytest.raises(MisbehaviourError):
        rig.hear([0], Output(1, 4, rig.value(0, rank=4), notifies))
    rig.hear([1], Output(1, 4, value, notifies))
    rig.hear([2], GiveUp(1, rig.value(0), rig.signatures(Timeout(1, 3).statement, range(5))))
    assert rig.said(Output)
    assert [each.value.hash for each in rig.said(Input)] == [value.hash]


def test_a_checked_claim_is_never_passed_on_with_a_peers_bad_proof(rig):
    value = rig.value(rank=1)
    rig.hear([0], status(rig, 2, value))
    notifies = rig.signatures(notify_statement(1, 1, value.hash), range(3))
    rig.hear([1], Output(1, 1, replace(value, commits=()), notifies))
    assert rig.said(Output)[0].value == rig.said(Input)[0].value == value


@pytest.mark.parametrize("protocol, last", [(1, 3), (2, 12)])
def test_far_future_iterations_take_no_memory(protocol, last):
    rig = Rig(5, 2, 0, protocol)
    for iteration in range(last + 1, 200):
        rig.hear([0], Timeout(1, iteration))
    assert not rig.slot._context._heard
