"""Seeded runs keep every promise, reach every part of the protocol, and can be repeated."""

import pytest

from consensus.agreement.block_agreement import GiveUp
from consensus.simulator.adversary.coalition import BEHAVIOURS
from consensus.simulator.checks.coverage import Landmark
from consensus.simulator.checks.verdict import Check
from consensus.simulator.lineups import Lineup
from consensus.simulator.run import Ending, Run, simulate_seed
from consensus.simulator.scenario import (
    DELTA_MS,
    SABOTAGE,
    ByzantineAction,
    Hazard,
    Promises,
    Scenario,
    ScenarioOverrides,
    Timing,
    draw_scenario,
)
from consensus.simulator.summary import Summary
from consensus.validators.thresholds import Thresholds

# Different inputs to the common subset are rare in the general mix.
SPLIT_SUBSET = ScenarioOverrides(
    4,
    timing=Timing.ASYNCHRONOUS,
    corrupt=1,
    actions=(ByzantineAction.BROADCASTER,),
    slots=1,
    fast_path=False,
)
STRAGGLING = ScenarioOverrides(
    4, timing=Timing.ASYNCHRONOUS, corrupt=0, hazards=(Hazard.STRAGGLER,), slots=1
)
LEFT_BEHIND = ScenarioOverrides(4, restarted=1, hazards=(Hazard.PRUNING,), slots=3)
SABOTAGED = ScenarioOverrides(
    4, timing=Timing.TIMELY, corrupt=1, actions=(ByzantineAction.BAD_DEALS,), slots=1
)
ASLEEP = ScenarioOverrides(4, timing=Timing.TIMELY, restarted=1, changes=3, slots=1)
CHANGING = ScenarioOverrides(3, timing=Timing.TIMELY, corrupt=0, changes=2, slots=1)
TOO_SLOW = ScenarioOverrides(
    3, timing=Timing.ASYNCHRONOUS, corrupt=0, slots=1, fast_path=False, protocol=2
)

# Where to look for what a short search may miss.
RARE = {
    Landmark.COIN_ROUND: STRAGGLING,
    Landmark.ACCUSATION: SABOTAGED,
    **dict.fromkeys((Landmark.LATER_ROUND, Landmark.GIVING_UP_LATE), TOO_SLOW),
    **dict.fromkeys((Landmark.UPGRADE, Landmark.LOWER_DELTA, Landmark.SEAT_REUSED), CHANGING),
    **dict.fromkeys((Landmark.PLAN_FETCHED, Landmark.PROOFS_FETCHED), ASLEEP),
    **dict.fromkeys((Landmark.RIVAL_CHANGES, Landmark.WITHDRAWAL, Landmark.EXPIRY), CHANGING),
    **dict.fromkeys((Landmark.SECOND_CHANGE, Landmark.NEW_COMMITTEE), CHANGING),
}


def assert_sound_and_thorough(*searches):
    summary = Summary()
    for seeds, overrides in searches:
        for seed in seeds:
            summary.add(simulate_seed(seed, overrides))
    for landmark, overrides in RARE.items():
        for seed in range(101, 150):
            if not summary.reached[landmark]:
                summary.add(simulate_seed(seed, overrides))
    assert [(each.scenario.seed, each.check, each.detail) for each in summary.failed] == []
    assert [landmark for landmark in Landmark if not summary.reached[landmark]] == []
    assert summary.real_signatures > 0
    return summary


def test_the_quick_set():
    assert_sound_and_thorough(
        (range(40), None),
        (range(1, 20), SPLIT_SUBSET),
        (range(1, 9), STRAGGLING),
        (range(1, 9), LEFT_BEHIND),
    )


def test_a_straggling_broadcast_often_ends_in_a_tossed_coin():
    runs = [simulate_seed(seed, STRAGGLING) for seed in range(30)]
    assert sum(Landmark.COIN_ROUND in run.landmarks for run in runs) >= 15


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_the_larger_set():
    summary = assert_sound_and_thorough((range(50, 550), None), (range(20, 200), SPLIT_SUBSET))
    assert sorted(summary.sizes) == list(range(3, 11))
    assert all(summary.conditions.values())


@pytest.mark.parametrize(
    "action", [each for each in ByzantineAction if each is not ByzantineAction.TURNCOAT]
)
def test_each_behaviour_alone_has_an_effect_and_is_withstood(action):
    def has_effect(seed):
        fast_path, four = action is ByzantineAction.LEADER, Thresholds(4, 1, 1)
        roles = {"corrupt": (0,), "actions": (action,), "slots": 1, "fast_path": fast_path}
        changes = (Lineup((0, 1, 2, 4), four),) if action in SABOTAGE else ()
        run = Run(Scenario(seed, four, Timing.TIMELY, changes=changes, **roles))
        tamper, changed = run.network.tamper, []

        def watched(sender, receiver, message):
            messages = list(tamper(sender, receiver, message))
            changed.append(messages != [message])
            return messages

        run.network.tamper = watched
        outcome = run.play(keep_trace=True)
        assert outcome.ending is Ending.FINISHED, outcome.detail
        has_added = any(" forges " in line or " floods " in line for line in outcome.trace)
        return any(changed) or has_added or run.network.nodes[0].clock_offset_ms != 0

    assert any(map(has_effect, range(10)))


def test_after_giving_up_with_a_validator_that_then_crashes_the_slot_waits_for_it():
    """The exception to the fourth row: t_a = 0, and the third Timeout came from the faulty one."""

    def play(seed):
        options = {"crashed": (0,), "fast_path": False, "protocol": 1}
        run = Run(Scenario(seed, Thresholds(3, 1, 0), Timing.SPELL, **options))
        network = run.network

        def crash_on_giving_up(index, step):
            has_given_up = any(isinstance(send.message, GiveUp) for send in step.sends)
            if index != 0 and has_given_up and network.nodes[0].lives == 1:
                network.at(network.now_ms, lambda: network.crash(0))

        network.observers.append(crash_on_giving_up)
        network.delay_ms = lambda *_: (
            network.random.uniform(0, 9 * DELTA_MS) if network.now_ms < 100 * DELTA_MS else 1
        )
        run._outages._wave_of.clear()
        return run.play()

    waited = next(each for each in map(play, range(30)) if each.ending is not Ending.FINISHED)
    assert (waited.ending, waited.slots > 0) == (Ending.EXCEPTION, True)
    assert "the common subset" in waited.detail


def test_too_many_corrupt_on_a_slow_network_fork_the_slow_path_and_break_no_promise():
    actions = (ByzantineAction.TWINS,)
    overrides = ScenarioOverrides(
        3, timing=Timing.ASYNCHRONOUS, corrupt=1, actions=actions, slots=1
    )
    outcomes = (simulate_seed(seed, overrides) for seed in range(1, 300))
    forked = next(each for each in outcomes if each.check)
    assert (forked.check, forked.ending) == (Check.FORK, Ending.BROKEN)


@pytest.mark.parametrize(
    "timing, corrupt, crashed, restarted, promises",
    [
        (Timing.TIMELY, 2, 0, 0, Promises(True, True, True, True)),
        (Timing.TIMELY, 2, 0, 1, Promises(False, False, True, False)),
        (Timing.TIMELY, 3, 0, 0, Promises(False, False, False, False)),
        (Timing.ASYNCHRONOUS, 1, 0, 5, Promises(False, True, True, True)),
        (Timing.ASYNCHRONOUS, 1, 1, 0, Promises(False, True, True, False)),
        (Timing.ASYNCHRONOUS, 2, 0, 0, Promises(False, False, True, False)),
        (Timing.SPELL, 1, 1, 4, Promises(False, True, True, True)),
        (Timing.SPELL, 1, 2, 0, Promises(False, True, True, False)),
    ],
)
def test_the_table_of_promises_for_six(timing, corrupt, crashed, restarted, promises):
    overrides = ScenarioOverrides(6, 2, 1, timing, corrupt, crashed, restarted)
    assert draw_scenario(0, overrides).promises == promises


def test_drawn_scenarios_stay_within_the_table_and_try_everything():
    scenarios = [draw_scenario(seed) for seed in range(1000)]
    assert all(each.promises.no_fork_after_fast_path and each.lasting for each in scenarios)
    assert {each.thresholds.n for each in scenarios} == set(range(3, 11))
    assert {action for each in scenarios for action in each.actions} == set(BEHAVIOURS)
    assert any(
        each.promises.timely and len(each.corrupt) > each.thresholds.t_a for each in scenarios
    )


def test_a_halted_node_does_no_work_while_the_news_waits_for_a_sync():
    network = Scenario(0, Thresholds(1, 0, 0), Timing.TIMELY).make_network()
    node = network.nodes[0]
    replica = node.start(network.now, recover=False)
    replica._runtime.halt("a reason")
    assert replica.executed_height < replica.executable_height
    assert not node.work(network.now)
