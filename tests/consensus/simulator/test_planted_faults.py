"""Every check can fail: each planted bug is caught, by the check that should catch it."""

import pytest

from consensus.simulator.checks.verdict import Check, Violation
from consensus.simulator.run import Ending, simulate_seed
from consensus.simulator.scenario import ByzantineAction, ScenarioOverrides, Timing
from tests.consensus.simulator import agreement_schedules, faults, pause_schedules, schedules

MOST_SEEDS = 300
TIMELY, ASYNCHRONOUS = Timing.TIMELY, Timing.ASYNCHRONOUS
EQUIVOCATING = (ByzantineAction.LEADER, ByzantineAction.PROPOSER, ByzantineAction.BROADCASTER)


def one_corrupt(n, timing, *actions, **overrides):
    return ScenarioOverrides(
        n, timing=timing, corrupt=1, actions=actions, real_signatures=False, **overrides
    )


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def first_failure(overrides):
    outcomes = (simulate_seed(seed, overrides) for seed in range(1, MOST_SEEDS))
    return next((each for each in outcomes if each.ending is Ending.FAILED), None)


@pytest.mark.parametrize(
    "plant, overrides, check",
    [
        (
            faults.n_minus_t_s_one_too_small,
            one_corrupt(4, ASYNCHRONOUS, *EQUIVOCATING),
            Check.LEMMA,
        ),
        (faults.n_minus_t_a_one_too_small, one_corrupt(3, TIMELY, *EQUIVOCATING), Check.LEMMA),
        (
            faults.t_s_plus_one_one_too_small,
            one_corrupt(4, TIMELY, ByzantineAction.ORIGIN, ByzantineAction.WITHHOLDING),
            Check.PROGRESS,
        ),
        (faults.no_lock_in_abandon, ScenarioOverrides(4), Check.CONTRADICTION),
        (
            faults.no_wait_for_other_headers,
            one_corrupt(3, TIMELY, *EQUIVOCATING, fast_path=False),
            Check.LEMMA,
        ),
        (
            faults.vote_forgotten_on_restart,
            one_corrupt(4, ASYNCHRONOUS, ByzantineAction.LEADER, restarted=3, slots=1),
            Check.CONTRADICTION,
        ),
        (faults.iterations_too_short, ScenarioOverrides(4, timing=TIMELY), Check.GIVING_UP),
        (
            faults.only_the_first_buffer_counts,
            one_corrupt(4, TIMELY, ByzantineAction.CENSORING),
            Check.STRONG_LIVENESS,
        ),
        (
            faults.the_latest_time_wins,
            one_corrupt(4, TIMELY, ByzantineAction.FALSE_TIME),
            Check.TIME,
        ),
        (
            faults.accepted_before_it_is_certified,
            ScenarioOverrides(4, crashed=1),
            Check.EXACTLY_ONCE,
        ),
        (
            faults.pending_batches_made_again_on_restart,
            ScenarioOverrides(4, restarted=1),
            Check.EXACTLY_ONCE,
        ),
        (faults.a_repeat_is_a_fault, ScenarioOverrides(4, restarted=1), Check.BLAME),
        (
            faults.no_limit_on_early_messages,
            one_corrupt(4, TIMELY, ByzantineAction.FLOOD),
            Check.MEMORY,
        ),
        (
            faults.acknowledgements_kept_for_ever,
            ScenarioOverrides(4, timing=TIMELY, corrupt=0, slots=15),
            Check.MEMORY,
        ),
        (
            faults.unknown_instances_accepted,
            one_corrupt(4, TIMELY, ByzantineAction.GARBAGE, fast_path=False),
            Check.SOUNDNESS,
        ),
        slow(
            faults.lock_forgotten_on_restart,
            ScenarioOverrides(4, timing=ASYNCHRONOUS, restarted=4),
            Check.CONTRADICTION,
        ),
        slow(faults.pairs_ignore_locks, one_corrupt(3, ASYNCHRONOUS, *EQUIVOCATING), Check.LEMMA),
        slow(
            faults.no_cut_off_for_notify,
            one_corrupt(3, TIMELY, ByzantineAction.LATE, ByzantineAction.HASTY, fast_path=False),
            Check.LEMMA,
        ),
    ],
)
def test_the_search_catches(plant, overrides, check, monkeypatch):
    plant(monkeypatch)
    failure = first_failure(overrides)
    assert failure is not None
    assert failure.check is check, failure.detail
    monkeypatch.undo()
    assert simulate_seed(failure.scenario.seed, overrides).ending is not Ending.FAILED


@pytest.mark.parametrize(
    "plant, actions, fast_path, check",
    [
        (faults.n_minus_t_a_one_too_small, EQUIVOCATING, True, Check.FAST_FORK),
        (faults.no_wait_for_other_headers, (ByzantineAction.TWINS,), False, Check.FORK),
    ],
)
def test_a_broken_step_of_the_argument_leads_on_to_a_fork(
    plant, actions, fast_path, check, monkeypatch
):
    plant(monkeypatch)
    monkeypatch.setattr("consensus.simulator.run.Lemmas", lambda _stage: None)
    overrides = one_corrupt(3, TIMELY, *actions, fast_path=fast_path, slots=1)
    forks = (seed for seed in range(MOST_SEEDS) if simulate_seed(seed, overrides).check is check)
    seed = next(forks, None)
    assert seed is not None
    monkeypatch.undo()
    assert simulate_seed(seed, overrides).ending is not Ending.FAILED


@pytest.mark.parametrize(
    "plant, schedule, check",
    [
        (faults.no_echo_after_delivery, schedules.delivery_before_the_value, Check.PROGRESS),
        (faults.early_headers_ignored, schedules.header_before_the_proposal, Check.LEMMA),
        (
            faults.votes_alone_are_a_lock,
            schedules.votes_without_their_manifest,
            Check.CONTRADICTION,
        ),
        (
            faults.certificates_not_adopted,
            schedules.a_certificate_kept_from_the_leader,
            Check.PROGRESS,
        ),
        (faults.no_cut_off_for_notify, schedules.commits_just_before_the_timeout, Check.LEMMA),
        (
            faults.slots_wait_for_batches,
            schedules.large_batches_that_reach_one_validator,
            Check.PROGRESS,
        ),
        (
            faults.batches_not_sent_again,
            schedules.a_link_reset_with_a_batch_in_flight,
            Check.PROGRESS,
        ),
        (
            faults.waits_start_before_the_message_has_left,
            pause_schedules.a_pause_before_the_header_leaves,
            Check.LEMMA,
        ),
        (
            faults.waits_end_with_sockets_unread,
            pause_schedules.pauses_with_the_headers_in_the_sockets,
            Check.LEMMA,
        ),
        (
            faults.the_cut_off_counts_from_entry,
            pause_schedules.a_pause_before_the_entry,
            Check.LEMMA,
        ),
        (
            faults.the_cut_off_is_judged_before_the_value_leaves,
            pause_schedules.a_pause_before_the_value_leaves,
            Check.LEMMA,
        ),
        (
            faults.iterations_are_left_with_sockets_unread,
            pause_schedules.timeouts_that_overtake_the_value,
            Check.LEMMA,
        ),
        (
            faults.commits_despite_a_second_header,
            pause_schedules.headers_held_up_by_full_sockets,
            Check.LEMMA,
        ),
        (
            faults.votes_share_a_sync_with_batches,
            pause_schedules.a_large_batch_in_every_iteration,
            Check.GIVING_UP,
        ),
        (
            faults.timing_as_in_version_0_1,
            pause_schedules.two_proposals_behind_large_batches,
            Check.LEMMA,
        ),
        (
            faults.no_conf_step,
            agreement_schedules.a_scheduler_that_learns_the_coin_first,
            Check.PROGRESS,
        ),
        (
            faults.no_relay_in_past_rounds,
            agreement_schedules.a_laggard_that_needs_a_past_round,
            Check.PROGRESS,
        ),
    ],
)
def test_the_schedule_catches(plant, schedule, check, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(Violation) as caught:
        schedule()
    assert caught.value.check is check, caught.value
