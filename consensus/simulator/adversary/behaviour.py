"""The base of all Byzantine behaviours.

A corrupt validator runs a production replica, which follows the chain and produces valid messages.
Behaviours filter what that replica sends to honest validators: they drop, change and delay its
messages, and add messages of their own.
"""

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import TypeVar, cast

from consensus.message import Message, SlotMessage
from consensus.simulator.adversary.forger import Forger
from consensus.simulator.scenario import DELTA_MS
from consensus.simulator.stage import Stage

Choice = TypeVar("Choice")


class Plot:
    """The state that the corrupt validators share, so that they act as one adversary."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.forger = Forger(stage)
        self.corrupt_from_ms = dict.fromkeys(stage.scenario.corrupt, 0.0)
        self._choices: dict[Hashable, object] = {}

    def is_corrupt(self, node: int) -> bool:
        network = self.stage.network
        since_ms = self.corrupt_from_ms.get(network.nodes[node].validator)
        return since_ms is not None and network.now_ms >= since_ms

    def members(self) -> list[int]:
        return [index for index in self.corrupt_from_ms if self.is_corrupt(index)]

    def settle(self, topic: Hashable, choose: Callable[[], Choice]) -> Choice:
        """Call `choose` the first time that a topic comes up, and return that choice ever after."""
        if topic not in self._choices:
            self._choices[topic] = choose()
        return cast("Choice", self._choices[topic])

    def singles_out(self, receiver: int, topic: Hashable) -> bool:
        """Whether the receiver is in this topic's random group of victims. A restart flips that."""
        stage = self.stage
        camp = self.settle(("camp", topic), lambda: stage.some(stage.scenario.honest))
        return (receiver in camp) == (stage.network.nodes[receiver].lives % 2 == 1)

    def send(self, sender: int, receiver: int, message: Message, deltas: float = 0) -> None:
        """Send something that the replica did not, now or so many Δ from now."""
        network = self.stage.network
        if deltas > 0:
            later = partial(self.send, sender, receiver, message)
            network.at(network.now_ms + deltas * DELTA_MS, later)
        else:
            self.stage.trace.forgery(sender, receiver, message)
            network.transmit(sender, receiver, message)


class Behaviour:
    def __init__(self, plot: Plot) -> None:
        self.plot, self.stage, self.forger = plot, plot.stage, plot.forger
        self.network, self.random = plot.stage.network, plot.stage.random
        self.prepare()

    def prepare(self) -> None:
        """Set the behaviour up. This is called once, before any node starts."""

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        """Return what an honest receiver gets in place of a corrupt replica's message."""
        return (message,)

    def is_heard(self, sender: int, receiver: int) -> bool:
        """Whether a corrupt receiver's replica gets this sender's messages."""
        return True

    def answer(self, sender: int, speaker: int, message: SlotMessage) -> Iterable[Message]:
        """Return what a corrupt sender replies at once when an honest validator broadcasts."""
        return ()


def occasion(message: Message) -> tuple[int, int]:
    """Return the slot and iteration that a message belongs to, or zeros."""
    return (message.slot, message.key.iteration) if isinstance(message, SlotMessage) else (0, 0)
