"""Totals over many runs: how they ended, their conditions, and the code paths they reached."""

from collections import Counter
from dataclasses import dataclass, field

from consensus.simulator.checks.coverage import Landmark
from consensus.simulator.run import Ending, RunResult
from consensus.simulator.scenario import ByzantineAction, Hazard, Timing

MAX_KEPT = 20  # runs kept of each ending that needs a closer look


@dataclass
class Summary:
    runs: int = 0
    slots: int = 0
    real_signatures: int = 0  # the number of runs that used them
    sizes: Counter[int] = field(default_factory=Counter)
    endings: Counter[Ending] = field(default_factory=lambda: Counter(dict.fromkeys(Ending, 0)))
    reached: Counter[Landmark] = field(default_factory=lambda: Counter(dict.fromkeys(Landmark, 0)))
    conditions: Counter[str] = field(
        default_factory=lambda: Counter(
            dict.fromkeys((*Timing, *Hazard, "crashed", "wiped", "restarted", *ByzantineAction), 0)
        )
    )
    failed: list[RunResult] = field(default_factory=list)
    broken: list[RunResult] = field(default_factory=list)

    def add(self, outcome: RunResult) -> None:
        scenario = outcome.scenario
        self.runs += 1
        self.slots += outcome.slots
        self.real_signatures += scenario.real_signatures
        self.sizes[scenario.thresholds.n] += 1
        self.endings[outcome.ending] += 1
        self.reached.update(outcome.landmarks)
        self.conditions.update((scenario.timing, *scenario.hazards, *scenario.actions))
        self.conditions.update(
            crashed=bool(scenario.crashed),
            wiped=bool(scenario.wiped),
            restarted=bool(scenario.restarted),
        )
        kept = {Ending.FAILED: self.failed, Ending.BROKEN: self.broken}.get(outcome.ending)
        if kept is not None and len(kept) < MAX_KEPT:
            kept.append(outcome)
