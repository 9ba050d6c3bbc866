"""The protocol withstands each of the fixed schedules."""

import pytest

from tests.consensus.simulator import agreement_schedules, pause_schedules, schedules


@pytest.mark.parametrize(
    "schedule",
    [
        schedules.delivery_before_the_value,
        schedules.header_before_the_proposal,
        schedules.votes_without_their_manifest,
        schedules.a_certificate_kept_from_the_leader,
        schedules.commits_just_before_the_timeout,
        schedules.large_batches_that_reach_one_validator,
        schedules.a_link_reset_with_a_batch_in_flight,
        pause_schedules.a_pause_before_the_header_leaves,
        pause_schedules.pauses_with_the_headers_in_the_sockets,
        pause_schedules.a_pause_before_the_entry,
        pause_schedules.a_pause_before_the_value_leaves,
        pause_schedules.timeouts_that_overtake_the_value,
        pause_schedules.headers_held_up_by_full_sockets,
        pause_schedules.a_large_batch_in_every_iteration,
        pause_schedules.two_proposals_behind_large_batches,
        agreement_schedules.a_scheduler_that_learns_the_coin_first,
        agreement_schedules.a_laggard_that_needs_a_past_round,
    ],
)
def test_schedule(schedule):
    schedule()
