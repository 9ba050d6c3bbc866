"""The protocol withstands each of the fixed schedules."""

import pytest

from tests.consensus.simulator import agreement_schedules, schedules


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
        agreement_schedules.a_scheduler_that_learns_the_coin_first,
        agreement_schedules.a_laggard_that_needs_a_past_round,
    ],
)
def test_schedule(schedule):
    schedule()
