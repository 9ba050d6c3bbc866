"""Crashes honest validators: for good, to restart from their disks, or with their disks wiped.

A crash comes just after one of the victim's steps, when some of that step's messages have arrived
and others never will. Some victims stay down until the validators have changed.
"""

from functools import partial

from consensus.simulator.scenario import DELTA_MS
from consensus.simulator.stage import Stage
from consensus.step import Step

DOWN_DELTAS = (0, 0, 0.5, 2, 10, 30)
NAP_DELTAS = 20
MOST_NAPS = 10  # a limit, since the change may be waiting for the node that is down


class Outages:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._network, self._random, self._scenario = stage.network, stage.random, stage.scenario
        self._steps_left: dict[int, int] = {}  # by victim
        once = stage.scenario.crashed + stage.scenario.wiped
        self._wave_of = {index: self._random.randrange(stage.scenario.slots) for index in once}
        self._network.observers.append(self._count_step)

    def start(self) -> None:
        """Start the nodes, except for some of those that are to crash for good."""
        absent = [index for index in self._scenario.crashed if self._stage.chance(0.3)]
        self._network.start(*(i for i in range(len(self._network.nodes)) if i not in absent))

    def disturb(self, wave: int) -> None:
        """Plan the crashes for the slot that begins now."""
        due = [index for index, its_wave in self._wave_of.items() if its_wave == wave]
        restarted = self._scenario.restarted
        if restarted and self._stage.chance(0.15):
            self._stage.after(self._random.uniform(0, 12), partial(self._strike, *restarted))
        for index in (*due, *restarted):
            self._arm(index)

    def revive(self) -> bool:
        """Bring back those that had crashed for good, and say whether there were any."""
        down = [i for i in self._scenario.crashed if not self._network.nodes[i].replica]
        self._steps_left.clear()
        self._wave_of.clear()
        self._start(*down)
        return bool(down)

    def _arm(self, index: int) -> None:
        """Crash the node after a random number of sends. A fast slot has about five such steps."""
        most = self._random.choice((4, 8, 8, 10 * self._scenario.thresholds.n))
        self._steps_left[index] = self._random.randint(1, most)

    def _count_step(self, index: int, step: Step) -> None:
        if step.sends and index in self._steps_left:
            self._steps_left[index] -= 1
            if self._steps_left[index] == 0:
                del self._steps_left[index]
                deltas = self._random.choice((0, 2 / DELTA_MS, self._random.random()))
                self._stage.after(deltas, partial(self._strike, index))

    def _strike(self, *victims: int) -> None:
        stage, nodes = self._stage, self._network.nodes
        running = [index for index in victims if nodes[index].replica]
        self._network.crash(*running)
        for index in running:
            is_wiped = index in self._scenario.wiped
            stage.trace.note(index, "crashes and loses its disk" if is_wiped else "crashes")
            if is_wiped:
                nodes[index].wipe()
            if index in self._scenario.crashed:
                continue
            if self._scenario.changes and stage.chance(0.3):
                self._sleep(index, MOST_NAPS)
            else:
                stage.after(self._random.choice(DOWN_DELTAS), partial(self._start, index))

    def _sleep(self, index: int, naps: int) -> None:
        if naps and self._stage.committee.epoch < len(self._scenario.changes):
            self._stage.after(NAP_DELTAS, partial(self._sleep, index, naps - 1))
        else:
            self._start(index)

    def _start(self, *indexes: int) -> None:
        for index in indexes:
            recover = index in self._scenario.wiped
            self._stage.trace.note(index, "starts in recovery mode" if recover else "starts again")
            self._network.start(index, recover=recover)
            if index in self._scenario.restarted and self._stage.chance(0.4):
                self._arm(index)
