"""Each rule of epochs is needed: without it a schedule or the search fails, as it should."""

import pytest

from consensus.simulator.checks.verdict import Check
from consensus.simulator.run import Ending, simulate_seed
from consensus.simulator.scenario import Hazard, ScenarioOverrides, Timing
from tests.consensus.epochs import faults
from tests.consensus.epochs.corrupt_schedules import (
    a_collector_cuts_corners,
    a_collector_invents_the_coin_keys,
    bad_deals_and_false_accusations,
    retired_keys_sign_for_later_heights,
)
from tests.consensus.epochs.outage_schedules import (
    a_decision_overtakes_the_proof_of_its_epoch,
    a_link_comes_up_while_a_plan_is_being_stored,
    a_newcomer_is_wiped_after_it_has_signed,
    a_newcomer_that_was_not_awaited_is_needed_at_once,
    a_recovery_begins_among_those_who_have_left,
)
from tests.consensus.epochs.schedules import (
    a_batch_outlives_its_origin_and_its_only_holder,
    a_certified_change_is_shown_days_after_its_expiry,
    a_member_decides_a_change_that_it_has_not_seen,
    a_validator_sleeps_through_three_epochs,
    delta_falls_and_t_s_rises_and_t_s_members_fail_at_once,
    rival_changes_meet_in_exit_3,
)
from tests.consensus.simulator.test_planted_faults import first_failure, slow

# For each schedule, its faults and what it must say of each.
CAUGHT = {
    a_collector_cuts_corners: {
        faults.approvals_not_counted: "too few approved",
        faults.dealers_not_counted: "too few dealt",
        faults.one_ready_member_is_enough: "too few were ready",
        faults.newcomers_not_awaited: "the newcomer was not ready",
        faults.readiness_not_verified: "ready for another change",
    },
    a_collector_invents_the_coin_keys: {faults.ready_for_any_coin_keys: "a false coin"},
    bad_deals_and_false_accusations: {
        faults.anyone_may_accuse_in_any_name: "share was revealed",
        faults.accusations_not_answered: "nothing happens",
        faults.no_dealer_is_passed_over: "nothing happens",
        faults.ready_with_a_bad_share: "no share of the coin",
    },
    rival_changes_meet_in_exit_3: {
        faults.the_highest_change_wins: "the lowest change did not win",
        faults.certificates_outlive_their_epoch: "the loser woke the chain",
    },
    a_certified_change_is_shown_days_after_its_expiry: {
        faults.manifests_name_expired_changes: "an expired change was named"
    },
    a_member_decides_a_change_that_it_has_not_seen: {
        faults.a_decided_slot_keeps_its_timers: "busy without end"
    },
    a_batch_outlives_its_origin_and_its_only_holder: {
        faults.retires_with_batches_in_hand: "the only holder of a batch retired",
        faults.batches_of_those_who_left_are_refused: "an accepted batch was lost",
    },
    delta_falls_and_t_s_rises_and_t_s_members_fail_at_once: {
        faults.the_first_slot_sleeps: "the first slot was not decided",
        faults.the_thresholds_stay: "the first slot was not decided",
        faults.the_coin_keys_stay: "the first slot was not decided",
    },
    retired_keys_sign_for_later_heights: {
        faults.retired_keys_still_verify: "retired keys halted a validator",
        faults.a_fork_of_an_ended_epoch_halts: "retired keys halted a validator",
    },
    a_validator_sleeps_through_three_epochs: {
        faults.proofs_not_fetched: "did not catch up",
        faults.plans_not_fetched: "no share of the coin",
    },
    a_decision_overtakes_the_proof_of_its_epoch: {faults.blamed_before_its_greeting: "was blamed"},
    a_link_comes_up_while_a_plan_is_being_stored: {
        faults.readiness_chosen_after_the_sync: "before the plan was on disk"
    },
    a_newcomer_is_wiped_after_it_has_signed: {
        faults.newcomers_sign_without_their_readiness: "signed twice"
    },
    a_newcomer_that_was_not_awaited_is_needed_at_once: {
        faults.every_newcomer_without_its_readiness_recovers: "the first slot was not decided"
    },
    a_recovery_begins_among_those_who_have_left: {
        faults.greetings_not_counted_again: "signed twice"
    },
}


@pytest.mark.parametrize(
    "plant, schedule", [(plant, each) for each, plants in CAUGHT.items() for plant in plants]
)
def test_the_schedule_catches(plant, schedule, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(AssertionError, match=CAUGHT[schedule][plant]):
        schedule()


def changing(timing=Timing.TIMELY, **overrides):
    return ScenarioOverrides(
        4, timing=timing, changes=1, slots=1, real_signatures=False, **overrides
    )


FIVE = ScenarioOverrides(5, 1, 1, Timing.TIMELY, corrupt=0, changes=1, slots=1)
SLOW_NETWORK = changing(Timing.ASYNCHRONOUS, corrupt=0)
SLOW_EXECUTION = changing(hazards=(Hazard.SLOW_EXECUTION,))


@pytest.mark.parametrize(
    "plant, overrides, check, detail",
    [
        (faults.manifests_name_no_change, changing(), Check.STRONG_LIVENESS, "named a change"),
        (faults.plans_kept_in_memory, changing(), Check.CHANGE, "a plan that it lacks"),
        (faults.those_who_left_still_vote, changing(), Check.CHANGE, "unseated"),
        slow(faults.approvals_not_counted, FIVE, Check.CHANGE, "too few approvals"),
        slow(faults.one_ready_member_is_enough, changing(crashed=1), Check.CHANGE, "have its coin"),
        slow(faults.terms_never_expire, SLOW_NETWORK, Check.CHANGE, "terms expired"),
        slow(
            faults.no_blocks_to_pass_an_expiry, changing(crashed=1), Check.CHANGE_IS_MADE, "waits"
        ),
        slow(
            faults.headers_signed_before_the_last_epoch_is_settled,
            SLOW_EXECUTION,
            Check.CHANGE,
            "unduly",
        ),
    ],
)
def test_the_search_catches(plant, overrides, check, detail, monkeypatch):
    plant(monkeypatch)
    failure = first_failure(overrides)
    assert failure is not None
    assert failure.check is check and detail in failure.detail, failure.detail
    monkeypatch.undo()
    assert simulate_seed(failure.scenario.seed, overrides).ending is not Ending.FAILED
