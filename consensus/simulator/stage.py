"""What the parts of one run share: the scenario, the network, the trace and the known coins."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from consensus.simulator.scenario import DELTA_MS, Scenario
from consensus.simulator.world.coins import CoinWatcher
from consensus.simulator.world.trace import Trace

Item = TypeVar("Item")


class Stage:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.promises = scenario.promises
        self.network = scenario.make_network()
        self.random = self.network.random
        self.trace = Trace(self.network)
        self.coins = CoinWatcher(self.network, scenario.corrupt)
        # Half of the honest validators. Twins and the weather often divide them at the same line.
        self.half = self.random.sample(scenario.honest, (len(scenario.honest) + 1) // 2)
        self.calm_from_ms = 0.0  # when the last passing disturbance will be over

    def after(self, deltas: float, action: Callable[[], object]) -> None:
        """Schedule a disturbance, or its end. The run is not over before it."""
        time_ms = self.network.now_ms + deltas * DELTA_MS
        self.calm_from_ms = max(self.calm_from_ms, time_ms)
        self.network.at(time_ms, action)

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def some(self, items: Sequence[Item]) -> list[Item]:
        """At least one of them and, if there are several, not all."""
        return self.random.sample(items, self.random.randint(1, max(1, len(items) - 1)))
