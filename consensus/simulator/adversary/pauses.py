"""The machines' side of the adversary: handling time, sync time, and pauses at the worst moments.

On a *slow machine* a vote's handling and sync take up to half of Δ together, which leaves the wire
the other half, while a large sync may take many Δ. *Pauses* may last longer than Δ, but are limited
in number. They are placed around the messages that start a timer or must meet a cut-off.
"""

from functools import partial

from consensus.agreement.iteration import Commit, Forward, Notify, Ranked, Status, Timeout
from consensus.message import Message
from consensus.simulator.scenario import DELTA_MS, Hazard
from consensus.simulator.stage import Stage
from consensus.simulator.world.machine import Costs
from consensus.step import Step

PAUSE_DELTAS = (0.5, 1.1, 1.1, 2.5, 5, 9)
MOST_PAUSES_PER_WAVE = 6
BURST_HANDLING_DELTAS = 0.1  # for one message from each validator about each validator
SYNC_DELTAS = 0.05
SYNC_BYTES_PER_DELTA = 1024 * 1024

_MOMENTS = (Status, Forward, Forward, Forward, Commit, Ranked, Notify, Timeout)


class Pauses(Costs):
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._random, scenario = stage.random, stage.scenario
        is_slow = Hazard.SLOW_MACHINES in scenario.hazards
        self._slowness = [self._random.random() * is_slow for _ in stage.network.nodes]
        self._handling_ms = (
            BURST_HANDLING_DELTAS * DELTA_MS / max(e.thresholds.n for e in scenario.lineups) ** 2
        )
        self._left = 0
        self._moments: tuple[type[Message], ...] = ()
        stage.network.costs = self

    def disturb(self) -> None:
        """Plan the pauses for the slot that begins now."""
        if Hazard.PAUSES in self._stage.scenario.hazards:
            self._left = self._random.randint(1, MOST_PAUSES_PER_WAVE)
            self._moments = tuple(self._random.sample(_MOMENTS, 2))

    def handling_ms(self, index: int, message: Message) -> float:
        return self._slowness[index] * self._handling_ms

    def sync_ms(self, index: int, size_bytes: int) -> float:
        return self._slowness[index] * (SYNC_DELTAS + size_bytes / SYNC_BYTES_PER_DELTA) * DELTA_MS

    def lookup_ms(self, index: int) -> float:
        return self._slowness[index] * DELTA_MS

    def pause_ms(self, index: int, step: Step) -> float:
        stage = self._stage
        if not self._left or index not in stage.scenario.honest:
            return 0
        is_moment = any(isinstance(message, self._moments) for _, message in step.sends)
        if not (is_moment and stage.chance(0.5)):
            return 0
        self._left -= 1
        deltas = self._random.choice(PAUSE_DELTAS)
        stage.after(deltas + 1, lambda: None)
        if stage.chance(0.5):
            stage.trace.note(index, f"pauses for {deltas}Δ before its messages leave")
            return deltas * DELTA_MS
        stage.trace.note(index, f"pauses for {deltas}Δ soon after its messages have left")
        stage.after(
            self._random.random() ** 3, partial(stage.network.pause, index, deltas * DELTA_MS)
        )
        return 0
