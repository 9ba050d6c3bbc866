"""The short form of `suite`'s floods: one on each lane, and then all of them at once."""

import pytest

from consensus.limits import LATEST_PROTOCOL
from tests.system.byzantine import flooding, honest_load, starving

pytestmark = pytest.mark.slow


async def test_honest_validators_commit_and_name_a_flooder(tmp_path):
    names = ["Propose/early", "Approval/new_terms", flooding.EVERYTHING]
    assert await flooding.run(tmp_path, names, nodes=3) == []


@pytest.mark.parametrize(("protocol", "bulk"), [(1, "approvals"), (LATEST_PROTOCOL, "replies")])
async def test_starving_one_validator_makes_nobody_give_up(tmp_path, protocol, bulk):
    await starving.run(tmp_path, bulk, protocol=protocol)


def test_nobody_is_named_under_full_honest_load(tmp_path):
    honest_load.run(tmp_path, duration_s=10)
