"""Behaviours that send only valid messages, but selectively, late or with parts left out."""

from collections.abc import Iterable
from functools import partial

from consensus.agreement.buffers import Wake
from consensus.agreement.fast_path import PATIENCE_DELTAS, Abandon, Confirm, Proposal, Vote
from consensus.agreement.iteration import (
    CLEAN_DELTAS,
    NOTIFY_DELTAS,
    TIMEOUT_DELTAS,
    Commit,
    Notify,
    Propose,
    Status,
    Timeout,
)
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.gossip.pool import Offer
from consensus.message import Message, SlotMessage
from consensus.simulator.adversary.behaviour import Behaviour, occasion
from consensus.simulator.scenario import DELTA_MS
from consensus.simulator.world.keys import GENESIS_TIME_MS
from consensus.sync.completion import Batches

#: For each message: the receiver's own message that starts its wait, and when that wait may end.
_DEADLINES_DELTAS: dict[type[Message], tuple[type[Message], tuple[int, ...]]] = {
    Proposal: (Wake, (PATIENCE_DELTAS,)),
    Vote: (Vote, (PATIENCE_DELTAS,)),
    Confirm: (Confirm, (PATIENCE_DELTAS, TIMEOUT_DELTAS)),
    Propose: (Status, (1, NOTIFY_DELTAS - CLEAN_DELTAS)),
    Commit: (Status, (NOTIFY_DELTAS, TIMEOUT_DELTAS)),
    Notify: (Status, (TIMEOUT_DELTAS, TIMEOUT_DELTAS + 1)),
}
#: A wait is named by its validator, the message that starts it, and the slot and iteration.
_Wait = tuple[int, type[Message], tuple[int, int]]


class Turncoat(Behaviour):
    """Behaves well until some moment in the run."""

    def prepare(self) -> None:
        for index in self.stage.scenario.corrupt:
            time_ms = self.random.uniform(0, 6 * self.stage.scenario.slots) * DELTA_MS
            self.plot.corrupt_from_ms[index] = time_ms
            self.network.at(time_ms, partial(self.stage.trace.note, index, "turns corrupt"))


class Silent(Behaviour):
    """Withholds from some validators either everything, or one kind of message in one iteration."""

    def prepare(self) -> None:
        self._is_for_ever = self.stage.chance(0.4)

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        topic = "silent" if self._is_for_ever else ("silent", type(message), occasion(message))
        applies = self._is_for_ever or self.plot.settle(topic, partial(self.stage.chance, 0.5))
        return () if applies and self.plot.singles_out(receiver, topic) else (message,)


class Late(Behaviour):
    """Holds back proposals and votes, and releases them to a few just around their deadlines."""

    def prepare(self) -> None:
        self._began_ms: dict[_Wait, float] = {}
        self._held: dict[_Wait, list[tuple[int, Message, float]]] = {}

    def answer(self, sender: int, speaker: int, message: SlotMessage) -> Iterable[Message]:
        wait = (speaker, type(message), occasion(message))
        self._began_ms.setdefault(wait, self.network.now_ms)
        self._release(wait)
        return ()

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        if type(message) not in _DEADLINES_DELTAS:
            return (message,)
        start, deadlines = _DEADLINES_DELTAS[type(message)]
        topic = ("late", type(message), occasion(message))
        if self.plot.settle(topic, partial(self.stage.chance, 0.4)):
            return (message,)
        if self.plot.singles_out(receiver, ("late", occasion(message))):
            slot, iteration = occasion(message)
            stretch = 2 ** self.stage.lineage.at(slot).round_of(iteration) if iteration else 1
            due = self.plot.settle(
                (topic, receiver),
                lambda: stretch * self.random.choice(deadlines) - self.random.random() ** 3,
            )
            wait = (receiver, start, occasion(message))
            self._held.setdefault(wait, []).append((sender, message, due))
            self._release(wait)
        return ()

    def _release(self, wait: _Wait) -> None:
        if wait in self._began_ms:
            spent = (self.network.now_ms - self._began_ms[wait]) / DELTA_MS
            for sender, message, due in self._held.pop(wait, ()):
                self.plot.send(sender, wait[0], message, due - spent)


class Hasty(Behaviour):
    """Sends some validators its Abandon and its Timeouts as early as possible."""

    def answer(self, sender: int, speaker: int, message: SlotMessage) -> Iterable[Message]:
        if isinstance(message, Wake):
            said: SlotMessage = Abandon(message.slot, None)
        elif isinstance(message, Status):
            said = Timeout(message.slot, message.iteration)
        else:
            return ()
        is_chosen = self.plot.singles_out(speaker, ("hasty", occasion(message)))
        return (self.forger.sign(sender, said),) if is_chosen else ()


class Withholding(Behaviour):
    """Gives its batches to as few as can certify them, serves none, and acknowledges to few."""

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        scenario = self.stage.scenario
        if isinstance(message, Offer):
            needed = max(1, scenario.thresholds.one_honest - len(scenario.corrupt))
            choose = partial(self.random.sample, scenario.honest, min(needed, len(scenario.honest)))
            is_withheld = receiver not in self.plot.settle("confidants", choose)
        elif isinstance(message, Acknowledgement):
            is_withheld = not self.plot.singles_out(receiver, ("acknowledge", message.tip.origin))
        else:
            is_withheld = isinstance(message, Batches)
        return () if is_withheld else (message,)


class Censoring(Behaviour):
    """Keeps one honest origin's batches out of all that it acknowledges, offers or proposes."""

    def prepare(self) -> None:
        self._victim = self.random.choice(self.stage.scenario.lasting)

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        forger, victim = self.forger, self._victim
        match message:
            case Acknowledgement() if message.tip.origin == victim:
                return ()
            case Wake():
                kept = tuple(each for each in message.certificates if each.tip.origin != victim)
                return (forger.sign(sender, Wake(message.slot, message.time_ms, kept)),)
            case Proposal():
                forge_basis = partial(forger.basis, message.slot, without=victim)
                if made := self.plot.settle(("censored basis", message.slot), forge_basis):
                    return (Proposal(message.slot, made[1]),)
            case Propose():
                forge_pair = partial(forger.pair, message.slot, without=victim)
                if value := self.plot.settle(("censored pair", occasion(message)), forge_pair):
                    place = (message.slot, message.iteration)
                    return (forger.propose(sender, *place, value) or message,)
        return (message,)


class FalseTime(Behaviour):
    """Sets its clock to zero, a little ahead, or far into the future."""

    def prepare(self) -> None:
        offset_ms = self.random.choice((-GENESIS_TIME_MS, 20 * DELTA_MS, 2**61))
        for node in self.network.nodes:
            if node.validator in self.stage.scenario.corrupt:
                node.clock_offset_ms = offset_ms
