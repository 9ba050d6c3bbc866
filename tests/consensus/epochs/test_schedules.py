"""Changes of validators withstand each of the fixed schedules."""

import pytest

from consensus.agreement.buffers import Wake
from consensus.sync.decisions import Announcement, Decisions
from tests.consensus.epochs import corrupt_schedules, outage_schedules, schedules
from tests.consensus.epochs.operators import add_candidates, change, found, lose, show_proofs
from tests.consensus.scenario import DELTA_MS, load, settle


@pytest.mark.parametrize(
    "schedule",
    [
        schedules.rival_changes_meet_in_exit_3,
        schedules.a_certified_change_is_shown_days_after_its_expiry,
        schedules.the_slow_path_finishes_a_last_manifest_that_was_locked,
        schedules.a_member_decides_a_change_that_it_has_not_seen,
        schedules.a_batch_outlives_its_origin_and_its_only_holder,
        schedules.one_grows_to_four_and_shrinks_to_one_with_every_member_replaced,
        schedules.a_validator_sleeps_through_three_epochs,
        schedules.a_node_joins_from_a_checkpoint_and_takes_a_seat,
        schedules.delta_falls_and_t_s_rises_and_t_s_members_fail_at_once,
        outage_schedules.a_newcomer_is_wiped_after_it_has_signed,
        outage_schedules.a_newcomer_that_was_not_awaited_is_needed_at_once,
        outage_schedules.a_recovery_begins_among_those_who_have_left,
        outage_schedules.a_link_comes_up_while_a_plan_is_being_stored,
        outage_schedules.a_decision_overtakes_the_proof_of_its_epoch,
        corrupt_schedules.bad_deals_and_false_accusations,
        corrupt_schedules.a_collector_cuts_corners,
        corrupt_schedules.a_collector_invents_the_coin_keys,
        corrupt_schedules.retired_keys_sign_for_later_heights,
    ],
)
def test_schedule(schedule):
    schedule()


def test_a_node_far_behind_does_not_blame_the_new_holder_of_a_seat(monkeypatch):
    monkeypatch.setattr("consensus.simulator.scenario.MAX_SEATS", 5)
    network, late = found(5, 1, 1), 0
    load(network, 1, gap_ms=2 * DELTA_MS)
    network.crash(late)
    load(network, 1, origins=[1], gap_ms=5 * DELTA_MS)
    change(network, range(4))
    settle(network)
    network.crash(4)
    [new] = add_candidates(network, 1)
    change(network, [*range(4), new])
    lose(network, lambda _s, _r, m: isinstance(m, Wake | Decisions | Announcement))
    network.submit(new, b"from the seat's second holder")
    network.start(late)
    show_proofs(network, new)
    network.run(10 * DELTA_MS)
    node = network.nodes[late]
    assert network.nodes[new].replica.seat == 4
    assert (node.replica.committee.epoch, node.faults) == (0, [])


def test_t_s_members_fail_at_once_in_protocol_2():
    schedules.delta_falls_and_t_s_rises_and_t_s_members_fail_at_once(protocol=2)


def test_seats_are_used_again_when_none_is_new(monkeypatch):
    monkeypatch.setattr("consensus.simulator.scenario.MAX_SEATS", 5)
    network = schedules.members_are_replaced_one_by_one()
    assert network.nodes[-1].replica.seat == 1


@pytest.mark.parametrize("step", outage_schedules.STEPS)
@pytest.mark.parametrize(
    "restarting, recovering",
    [(0, 1), *(pytest.param(*each, marks=pytest.mark.slow) for each in ((4, 0), (1, 4)))],
)
def test_one_restarts_and_another_recovers(step, restarting, recovering):
    """v0 collects and leads, and v4 is the newcomer."""
    outage_schedules.one_restarts_and_another_recovers(step, restarting, recovering)
