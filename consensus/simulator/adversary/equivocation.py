"""Corrupt validators that tell different honest validators different things.

Besides showing rival values, they *flatter*: whatever an honest validator votes for, they vote
for too, to it alone. That brings each one as near to a quorum for its own view as it can get.
"""

from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import ClassVar

import msgspec

from consensus.agreement.binary_agreement import Aux, BVal, Conf, Term
from consensus.agreement.common_subset import Decided, Input
from consensus.agreement.fast_path import Abandon, Confirm, Proposal, Vote
from consensus.agreement.iteration import Commit, Forward, Notify, Propose
from consensus.agreement.reliable_broadcast import Echo, Ready
from consensus.chain.batch import Batch
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.gossip.pool import Offer
from consensus.message import Message, SlotMessage
from consensus.simulator.adversary.behaviour import Behaviour, occasion
from consensus.step import Step

RIVAL_PREFIX = b"rival of "


class Flatterer(Behaviour):
    kinds: ClassVar[tuple[type[SlotMessage], ...]]

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        if isinstance(message, self.kinds):
            return ()
        return (self.two_faced(sender, receiver, message) or message,)

    def answer(self, sender: int, speaker: int, message: SlotMessage) -> Iterable[Message]:
        if not isinstance(message, self.kinds):
            return ()
        topic = ("flatter", speaker, type(message), occasion(message))
        is_flattered = self.plot.settle(topic, partial(self.stage.chance, 0.85))
        return (self.forger.sign(sender, message),) if is_flattered else ()

    def two_faced(self, sender: int, receiver: int, message: Message) -> Message | None:
        """Return the conflicting version of a message, if this receiver is to get one."""
        raise NotImplementedError


class Leader(Flatterer):
    """Proposes two manifests on the fast path, and names no lock when it abandons."""

    kinds = (Vote, Confirm)

    def two_faced(self, sender: int, receiver: int, message: Message) -> Message | None:
        if isinstance(message, Abandon):
            return self.forger.sign(sender, Abandon(message.slot, None))
        if isinstance(message, Proposal) and self.plot.singles_out(receiver, occasion(message)):
            forge = partial(self.forger.rival_basis, message.slot, message.basis)
            if rival := self.plot.settle(("proposal", message.slot), forge):
                return Proposal(message.slot, rival[1])
        return None


class Proposer(Flatterer):
    """Proposes two values in block agreement, or shows some only the header of a second."""

    kinds = (Commit, Notify)

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        if isinstance(message, Forward):
            return ()
        if isinstance(message, Propose) and self.plot.settle(
            ("header only", occasion(message)), partial(self.stage.chance, 0.3)
        ):
            if rival := self.two_faced(sender, receiver, message):
                place = (rival.slot, rival.iteration, sender)
                return message, Forward(*place, rival.value.hash, rival.signature)
            return (message,)
        return super().rewrite(sender, receiver, message)

    def two_faced(self, sender: int, receiver: int, message: Message) -> Propose | None:
        if not (
            isinstance(message, Propose) and self.plot.singles_out(receiver, occasion(message))
        ):
            return None
        forge = partial(self.forger.rival_value, message.slot, message.value.hash)
        value = self.plot.settle(("propose", occasion(message), message.value.hash), forge)
        if value is None:
            return None
        return self.forger.propose(sender, message.slot, message.iteration, value)


class Broadcaster(Flatterer):
    """Broadcasts two inputs in the common subset, and takes both sides in every agreement.

    It may hold its input back until the other agreements have begun, and then help only some to
    deliver it, so that they enter its agreement with 1 and the others with 0.
    """

    kinds = (Echo, Ready, BVal, Aux, Conf, Term, Decided)

    def prepare(self) -> None:
        self._holds_back = self.stage.chance(0.6)
        self._begun: Counter[tuple[int, int, int]] = Counter()  # agreements, keyed like `_held`
        self._held: dict[tuple[int, int, int], Message] = {}  # by slot, validator and receiver

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        if not (self._holds_back and isinstance(message, Input)):
            return super().rewrite(sender, receiver, message)
        place = (message.slot, self.network.nodes[sender].validator, receiver)
        self._held[place] = self.two_faced(sender, receiver, message) or message
        return ()

    def answer(self, sender: int, speaker: int, message: SlotMessage) -> Iterable[Message]:
        place = (message.slot, sender, speaker)
        is_own_ready = isinstance(message, Ready) and message.instance == sender
        if not (self._holds_back and is_own_ready and self.plot.singles_out(speaker, place[:2])):
            yield from super().answer(sender, speaker, message)
        if self._holds_back and isinstance(message, BVal):
            yield msgspec.structs.replace(message, value=not message.value)
            self._begun[place] += message.round == 1
            is_time = self._begun[place] >= self.stage.committee.thresholds.async_quorum
            if is_time and (held := self._held.pop(place, None)):
                yield held

    def two_faced(self, sender: int, receiver: int, message: Message) -> Message | None:
        if not isinstance(message, Input):
            return None
        # A rival shown to everyone is delivered, and makes the set's values differ.
        is_for_all = self.plot.settle(("all", message.slot), partial(self.stage.chance, 0.5))
        if is_for_all or self.plot.singles_out(receiver, (message.slot, sender)):
            forge = partial(self.forger.rival_value, message.slot, message.value.hash)
            if value := self.plot.settle(("input", message.slot, message.value.hash), forge):
                return Input(message.slot, value)
        return None


class BranchingOrigin(Behaviour):
    """Keeps two branches of batches, both acknowledged by all the corrupt validators."""

    def prepare(self) -> None:
        self._rivals: dict[bytes, Batch] = {}  # by the digest of the batch that it competes with
        self._incarnation_shift = self.random.choice((0, 0, 1))

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        validator = self.network.nodes[sender].validator
        if not (isinstance(message, Offer) and message.batch.origin == validator):
            return (message,)
        # The replica resubmits the payload that loses, and that batch must not get a rival too.
        batch = message.batch
        is_first = self.plot.settle(("first batch of", batch.payload), lambda: batch) == batch
        if not is_first or batch.payload.startswith(RIVAL_PREFIX):
            return (message,)
        is_singled_out = self.plot.singles_out(receiver, ("origin", validator))
        rival = self._rival(batch)
        for member in self.plot.members():
            signature = self.network.nodes[member].crypto.sign(rival.tip.statement)
            self.plot.send(member, receiver, Acknowledgement(rival.tip, signature))
        offer = Offer(rival, self.network.nodes[sender].crypto.sign(rival.tip.statement))
        return (offer, message) if is_singled_out else (message,)

    def _rival(self, batch: Batch) -> Batch:
        before = self._rivals.get(batch.previous)
        self._rivals[batch.tip.digest] = rival = msgspec.structs.replace(
            batch,
            incarnation=batch.incarnation + self._incarnation_shift,
            previous=before.tip.digest if before else batch.previous,
            payload=RIVAL_PREFIX + batch.payload,
        )
        return rival


class Twins(Behaviour):
    """Runs each corrupt validator twice, and each copy speaks to a side of its own.

    Either both copies hear everything and the sides change with each slot, or each copy hears only
    its own side. A copy that halts, having learnt of the other's signatures, is replaced by a clone
    of that one.
    """

    def prepare(self) -> None:
        self._is_two_worlds = self.stage.chance(0.6)
        self._other: dict[int, int] = {}
        for index in self.stage.scenario.corrupt:
            twin = self.network.add_twin(index)
            self._other |= {index: twin, twin: index}
        self.network.observers.append(self._observe)

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        if self._is_two_worlds:
            is_its_side = self._world(sender) == self._world(receiver)
        else:
            topic = ("twins", occasion(message)[0])
            is_its_side = self._world(sender) == self.plot.singles_out(receiver, topic)
        return (message,) if is_its_side else ()

    def is_heard(self, sender: int, receiver: int) -> bool:
        is_apart = self._is_two_worlds and self.plot.is_corrupt(receiver)
        return not is_apart or self._world(sender) == self._world(receiver)

    def _world(self, node: int) -> bool:
        return node in self.stage.half or node != self.network.nodes[node].validator

    def _observe(self, index: int, step: Step) -> None:
        if step.halt and index in self._other:
            self.network.at(self.network.now_ms, partial(self._clone, index))

    def _clone(self, index: int) -> None:
        node, other = self.network.nodes[index], self.network.nodes[self._other[index]]
        if node.halt and not other.halt and node.lives <= self.stage.scenario.slots:
            self.stage.trace.note(index, "is replaced by a clone of its twin")
            self.network.crash(index)
            node.store, node.headers = other.store.copy(), dict(other.headers)
            self.network.start(index)
