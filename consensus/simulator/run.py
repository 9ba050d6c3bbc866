"""One run of the simulator, with its clients, its adversary and its checks.

Clients submit in *waves*. A wave is a few payloads with the disturbances planned for their slot,
and the next wave begins when a block is decided. The run ends when every honest validator that is
up has executed everything, when a check fails, or when nothing has been decided for a long time.
"""

from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from traceback import extract_tb

from consensus.simulator.adversary.coalition import Adversary
from consensus.simulator.adversary.network_model import NetworkModel
from consensus.simulator.adversary.operators import Operators
from consensus.simulator.adversary.outages import Outages
from consensus.simulator.adversary.pauses import Pauses
from consensus.simulator.adversary.pruning import Pruning
from consensus.simulator.checks import liveness
from consensus.simulator.checks.coverage import Landmark, reached
from consensus.simulator.checks.epochs import Epochs
from consensus.simulator.checks.lemmas import Lemmas
from consensus.simulator.checks.safety import Safety
from consensus.simulator.checks.verdict import Check, Violation
from consensus.simulator.lineups import Lineup
from consensus.simulator.scenario import (
    DELTA_MS,
    Hazard,
    Scenario,
    ScenarioOverrides,
    draw_scenario,
)
from consensus.simulator.stage import Stage
from consensus.step import Step

# A run counts as stalled after so many of the longest message delay without a decision, multiplied
# as the timeouts of the last round are. That covers forty iterations.
PATIENCE = 600
UNPROMISED_PATIENCE = 40  # where no progress is promised, waiting longer shows nothing
MAX_EVENTS_AT_ONE_TIME = 1_000_000


class Ending(StrEnum):
    FINISHED = "finished"
    STALLED = "stalled, as the faults allow"
    EXCEPTION = "waited for faulty validators after giving up"
    BROKEN = "broke, with more faults than any promise covers"
    FAILED = "broke a promise"


@dataclass(frozen=True)
class RunResult:
    scenario: Scenario
    ending: Ending
    check: Check | None
    detail: str
    slots: int
    landmarks: tuple[Landmark, ...]
    # These two are empty unless the run failed, or they were asked for.
    fingerprint: str
    trace: tuple[str, ...]


def simulate_seed(
    seed: int, overrides: ScenarioOverrides | None = None, *, keep_trace: bool = False
) -> RunResult:
    return Run(draw_scenario(seed, overrides)).play(keep_trace=keep_trace)


class Run:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.stage = stage = Stage(scenario)
        self.network = stage.network
        self._safety = Safety(stage)
        if scenario.promises.no_fork_after_fast_path:
            Lemmas(stage)
        if scenario.changes:
            Epochs(stage)
        if scenario.actions:
            Adversary(stage)
        if Hazard.PRUNING in scenario.hazards:
            Pruning(stage)
        self._network_model = NetworkModel(stage)
        self._outages = Outages(stage)
        self._pauses = Pauses(stage)
        self._operators = Operators(stage) if scenario.changes else None
        self._waves = 0
        self._height_at_wave = 0
        self._decided_at_ms = 0.0
        self._submitted: set[bytes] = set()  # to honest validators
        self._events_left = 0
        self.network.observers.append(self._follow_chain)

    def play(self, *, keep_trace: bool = False) -> RunResult:
        check = None
        try:
            ending, detail = self._play()
        except Exception as error:
            violation = error if isinstance(error, Violation) else _as_violation(error)
            check, detail = violation.check, violation.detail
            ending = Ending.FAILED if self._is_promised(check) else Ending.BROKEN
        trace, is_kept = self.stage.trace, keep_trace or ending is Ending.FAILED
        fingerprint, lines = (trace.fingerprint(), tuple(trace.lines())) if is_kept else ("", ())
        slots, landmarks = len(self._safety.decisions), reached(self.stage)
        return RunResult(self.scenario, ending, check, detail, slots, landmarks, fingerprint, lines)

    def _play(self) -> tuple[Ending, str]:
        self._outages.start()
        self._begin_wave()
        ending, waiting = Ending.FINISHED, self._run_to_rest()
        if waiting and self._is_the_exception():
            ending = Ending.EXCEPTION
            if self._outages.revive() and self._can_finish_any_subset():
                self._decided_at_ms = self.network.now_ms
                if still := self._run_to_rest():
                    raise still
        elif waiting and self.stage.promises.progress:
            raise waiting
        elif waiting:
            ending = Ending.STALLED
        liveness.check_chains(self.stage, self._submitted)
        if not waiting:
            liveness.check_memory_at_rest(self.stage)
        return ending, waiting.detail if waiting else ""

    def _run_to_rest(self) -> Violation | None:
        """Run until all work is done or the run has stalled, and return what is still undone."""
        stage, network = self.stage, self.network
        patience = PATIENCE if self.stage.promises.progress else UNPROMISED_PATIENCE
        while True:
            self._events_left, height = MAX_EVENTS_AT_ONE_TIME, len(self._safety.decisions)
            network.run_until(self._count_event, self._network_model.bound_ms)
            if len(self._safety.decisions) > height:
                liveness.check_blocks_are_of_use(stage, len(self._submitted))
            if network.now_ms >= stage.calm_from_ms:
                undone = liveness.undone(stage)
                if undone is None and self._operators:
                    undone = self._operators.undone()
                quiet_ms = network.now_ms - max(stage.calm_from_ms, self._decided_at_ms)
                stretch = 2 ** (stage.committee.rounds - 1)
                if undone is None or quiet_ms > patience * stretch * self._network_model.bound_ms:
                    return undone

    def _count_event(self) -> bool:
        self._events_left -= 1
        if self._events_left < 0:
            raise Violation(Check.SOUNDNESS, "the replicas are busy without end")
        return False

    def _is_the_exception(self) -> bool:
        """Whether this is the documented stall: a slot gave up with more than t_a faulty."""
        has_given_up = len(self._safety.decisions) + 1 in self._safety.gave_up
        lineup = self._lineup
        has_too_few = lineup.count(self.scenario.lasting) < lineup.thresholds.async_quorum
        return self.stage.promises.progress and has_given_up and has_too_few

    def _can_finish_any_subset(self) -> bool:
        lineup = self._lineup
        return lineup.count(self.scenario.corrupt + self.scenario.wiped) <= lineup.thresholds.t_a

    @property
    def _lineup(self) -> Lineup:
        return self.scenario.lineups[self.stage.committee.epoch]

    def _is_promised(self, check: Check) -> bool:
        promises = self.stage.promises
        if check is Check.FORK:
            return promises.no_fork
        return promises.no_fork_after_fast_path

    def _follow_chain(self, _index: int, _step: Step) -> None:
        if (height := len(self._safety.decisions)) > self._height_at_wave:
            self._height_at_wave, self._decided_at_ms = height, self.network.now_ms
            self.stage.after(self.stage.random.choice((0, 0, 2)), self._begin_wave)

    def _begin_wave(self) -> None:
        """Submit payloads. One goes to a validator that stays up, so a block must follow."""
        stage, scenario, random = self.stage, self.scenario, self.stage.random
        if self._waves == scenario.slots:
            return
        wave, self._waves = self._waves, self._waves + 1
        self._network_model.disturb(wave)
        self._outages.disturb(wave)
        self._pauses.disturb()
        others = (i for i in range(len(self.network.nodes)) if stage.chance(0.45))
        burst = random.choice((1, 1, 1, 2, 12 if scenario.thresholds.n <= 4 else 3))
        origins = [random.choice(scenario.lasting)] * burst + list(others)
        spread = random.choice((0, 0, 1))
        for serial, index in enumerate(origins):
            payload = f"payload {wave}.{serial}".encode()
            if index in scenario.honest:
                self._submitted.add(payload)
            deltas = spread * random.random() * self._network_model.bound_ms / DELTA_MS
            stage.after(deltas, partial(self.network.submit, index, payload))


def _as_violation(error: Exception) -> Violation:
    frame = extract_tb(error.__traceback__)[-1]
    return Violation(Check.SOUNDNESS, f"{error!r} in {frame.name}, line {frame.lineno}")
