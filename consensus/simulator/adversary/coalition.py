"""Applies a scenario's Byzantine behaviours. Corrupt validators are honest with each other."""

from collections.abc import Iterable

from consensus.message import Message, SlotMessage
from consensus.simulator.adversary import equivocation, noise, obstruction, sabotage
from consensus.simulator.adversary.behaviour import Behaviour, Plot
from consensus.simulator.scenario import ByzantineAction
from consensus.simulator.stage import Stage
from consensus.step import Step

# A message passes through the behaviours in this order: first those that change its content, then
# those that drop or delay it.
BEHAVIOURS: dict[ByzantineAction, type[Behaviour]] = {
    ByzantineAction.TURNCOAT: obstruction.Turncoat,
    ByzantineAction.TWINS: equivocation.Twins,
    ByzantineAction.FALSE_TIME: obstruction.FalseTime,
    ByzantineAction.CENSORING: obstruction.Censoring,
    ByzantineAction.LEADER: equivocation.Leader,
    ByzantineAction.PROPOSER: equivocation.Proposer,
    ByzantineAction.BROADCASTER: equivocation.Broadcaster,
    ByzantineAction.ORIGIN: equivocation.BranchingOrigin,
    ByzantineAction.BAD_DEALS: sabotage.BadDeals,
    ByzantineAction.COLLECTOR: sabotage.Collector,
    ByzantineAction.HASTY: obstruction.Hasty,
    ByzantineAction.FLOOD: noise.Flood,
    ByzantineAction.WITHHOLDING: obstruction.Withholding,
    ByzantineAction.SILENT: obstruction.Silent,
    ByzantineAction.LATE: obstruction.Late,
    ByzantineAction.BAD_SHARES: noise.BadShares,
    ByzantineAction.FUTURE: noise.Future,
    ByzantineAction.STALE: noise.Stale,
    ByzantineAction.GARBAGE: noise.Garbage,
}


class Adversary:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._plot = Plot(stage)
        self._honest = frozenset(stage.scenario.honest)
        actions = stage.scenario.actions
        self._behaviours = [
            kind(self._plot) for name, kind in BEHAVIOURS.items() if name in actions
        ]
        stage.network.tamper = self._tamper
        stage.network.observers.append(self._answer)

    def _tamper(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        is_to_corrupt = receiver not in self._honest
        if is_to_corrupt and not all(each.is_heard(sender, receiver) for each in self._behaviours):
            return ()
        if sender in self._honest:
            return (message,)
        if not self._plot.is_corrupt(sender):
            is_twin = sender != self._stage.network.nodes[sender].validator
            return () if is_twin else (message,)
        if is_to_corrupt:
            return (message,)
        messages = _pass_through(self._behaviours, sender, receiver, [message])
        for each in messages:
            if each is not message:
                self._stage.trace.forgery(sender, receiver, each)
        return messages

    def _answer(self, speaker: int, step: Step) -> None:
        if speaker not in self._honest:
            return
        for peer, message in step.sends:
            if peer is None and isinstance(message, SlotMessage):
                for sender in self._plot.members():
                    self._answer_from(sender, speaker, message)

    def _answer_from(self, sender: int, speaker: int, message: SlotMessage) -> None:
        for later, behaviour in enumerate(self._behaviours, 1):
            if answers := list(behaviour.answer(sender, speaker, message)):
                for each in _pass_through(self._behaviours[later:], sender, speaker, answers):
                    self._plot.send(sender, speaker, each)


def _pass_through(
    behaviours: list[Behaviour], sender: int, receiver: int, messages: list[Message]
) -> list[Message]:
    for behaviour in behaviours:
        messages = [new for old in messages for new in behaviour.rewrite(sender, receiver, old)]
    return messages
