"""Real power cuts lose nothing, and would if the nodes did not sync."""

import json
from ctypes.util import find_library

import pytest

from tests.support.power import NoLoopMountError
from tests.system.faults import power_cuts
from tests.system.faults.witnessed_node import statements


def cut(directory, cuts, env=None):
    try:
        power_cuts.run(directory, seed=1, cuts=cuts, env=env)
    except NoLoopMountError as error:
        pytest.skip(str(error))


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_nothing_accepted_is_lost_and_nobody_contradicts_itself(tmp_path):
    cut(tmp_path, 6)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_nodes_whose_syncs_do_nothing_are_caught(tmp_path):
    if not (library := find_library("eatmydata")):
        pytest.skip("turning syncs off needs eatmydata")
    with pytest.raises(AssertionError, match="accepted and lost"):
        cut(tmp_path, 1, env={"LD_PRELOAD": library})


@pytest.mark.parametrize(
    ("first", "second", "contradict"),
    [
        (["vote", 5, 0, "aa"], ["vote", 5, 0, "aa"], False),
        (["vote", 5, 0, "aa"], ["vote", 6, 0, "bb"], False),
        (["vote", 5, 0, "aa"], ["vote", 5, 0, "bb"], True),
        (["batch", 1, 0, 7, "aa"], ["batch", 1, 0, 8, "bb"], False),
        (["batch", 1, 0, 7, "aa"], ["batch", 1, 0, 7, "bb"], True),
        (["header", 3, "aa", 1], ["header", 3, "bb", 1], True),
    ],
)
def test_two_statements_on_one_subject_are_a_contradiction(tmp_path, first, second, contradict):
    (tmp_path / "statements.jsonl").write_text(f"{json.dumps(first)}\n{json.dumps(second)}\n")
    assert any(len(said) > 1 for said in statements(tmp_path).values()) == contradict
