"""The state that all parts of one run share: the scenario, network, trace and known coins."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from consensus.chain.lineage import Lineage
from consensus.simulator.scenario import DELTA_MS, Scenario
from consensus.simulator.world.coins import CoinWatcher
from consensus.simulator.world.trace import Trace
from consensus.step import Step
from consensus.validators.committee import Committee

Item = TypeVar("Item")


class Stage:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.promises = scenario.promises
        self.network = scenario.make_network()
        self.random = self.network.random
        self.lineage = Lineage(self.network.committee)  # the longest that any node has known
        self.approvals: dict[bytes, set[int]] = {}  # by the digest of the terms
        if scenario.changes:
            self.network.observers.append(self._follow_lineage)
        self.trace = Trace(self.network)
        self.coins = CoinWatcher(self.network, self.lineage, scenario.corrupt)
        # Twins and the network model often split the honest validators at this same line.
        self.half = self.random.sample(scenario.honest, (len(scenario.honest) + 1) // 2)
        self.calm_from_ms = 0.0  # when the last temporary disturbance ends

    @property
    def committee(self) -> Committee:
        return self.lineage.latest

    @property
    def witness(self) -> int:
        """An honest member that stays up, whose chain the checks take as the reference."""
        return next(each for each in self.scenario.lasting if each in self.committee.seats)

    def corrupt_in(self, slot: int) -> list[int]:
        return [each for each in self.scenario.corrupt if each in self.lineage.at(slot).seats]

    def end_timeliness(self) -> None:
        self.promises = self.scenario.untimely_promises

    def after(self, deltas: float, action: Callable[[], object]) -> None:
        """Schedule an action so many Δ from now, and keep the run going until then."""
        time_ms = self.network.now_ms + deltas * DELTA_MS
        self.calm_from_ms = max(self.calm_from_ms, time_ms)
        self.network.at(time_ms, action)

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def some(self, items: Sequence[Item]) -> list[Item]:
        """Pick a random subset that is not empty and, if there are several items, not all."""
        return self.random.sample(items, self.random.randint(1, max(1, len(items) - 1)))

    def _follow_lineage(self, index: int, _step: Step) -> None:
        if replica := self.network.nodes[index].replica:
            for proof in replica.lineage.proofs[len(self.lineage.proofs) :]:
                self.lineage.restore(proof)
                self.trace.note(index, f"learns that epoch {proof.epoch} has begun")
