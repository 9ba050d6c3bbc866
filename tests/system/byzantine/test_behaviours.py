"""The short form of `suite`'s behaviours: all of them, a group at a time."""

import pytest

from consensus.simulator.scenario import ByzantineAction
from tests.system.byzantine import behaviours


def test_each_behaviour_of_the_simulator_is_in_a_group():
    assert {each for group in behaviours.GROUPS.values() for each in group} == set(ByzantineAction)


@pytest.mark.slow
@pytest.mark.parametrize("group", behaviours.GROUPS)
async def test_honest_validators_agree_and_commit_against(tmp_path, group):
    await behaviours.run_group(tmp_path, group, seed=1, commits=3, nodes=3)
