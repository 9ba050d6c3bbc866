"""Operators who keep as few blocks as they can, and join from a checkpoint when left behind.

They keep the blocks that a validator without outages still needs, because joining takes a node down
and so counts as a fault.
"""

from functools import partial

from consensus.simulator.stage import Stage
from consensus.simulator.world.node import Node
from consensus.step import Step


class Pruning:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._network, self._scenario = stage.network, stage.scenario
        self._joining: set[int] = set()
        self._network.observers.append(self._observe)

    def _observe(self, index: int, step: Step) -> None:
        if step.writes and index in self._scenario.honest:
            self._prune(index)
        for other in self._scenario.honest:
            if other not in self._joining and self._source_for(other):
                self._joining.add(other)
                self._stage.after(self._stage.random.uniform(0, 5), partial(self._join, other))

    def _prune(self, index: int) -> None:
        nodes = self._network.nodes
        settled = min(nodes[i].archive.settled_height or 0 for i in (index, *self._scenario.steady))
        if nodes[index].archive.first_height <= settled:
            nodes[index].prune(settled + 1)
            self._stage.trace.note(index, f"prunes up to block {settled}")

    def _source_for(self, index: int) -> Node | None:
        """Return a validator to join from, if all have pruned the block that this one needs."""
        nodes = self._network.nodes
        if (replica := nodes[index].replica) is None:
            return None
        needed = replica.complete_height + 1
        lasting = [each for each in self._scenario.lasting if each != index]
        members = [each for each in lasting if each in self._stage.committee.seats]
        # The only member that is left can still join from those who wait to retire.
        others = [nodes[each] for each in members or filter(lambda i: nodes[i].replica, lasting)]
        source = next((each for each in others if needed in each.pruned), None)
        return (
            None if source is None or any(each.archive.block(needed) for each in others) else source
        )

    def _join(self, index: int) -> None:
        self._joining.remove(index)
        if source := self._source_for(index):
            self._stage.trace.note(index, f"joins from v{source.validator}'s checkpoint")
            self._network.crash(index)
            self._network.nodes[index].join(source)
            self._network.start(index, recover=index in self._scenario.wiped)
