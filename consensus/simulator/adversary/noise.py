"""Behaviours that send invalid, stale or premature messages, or too many."""

from collections.abc import Iterable, Iterator
from random import Random
from typing import Any, TypeVar

import msgspec
from msgspec.structs import replace

from consensus.agreement.binary_agreement import RoundMessage, RoundShare
from consensus.agreement.fast_path import Vote
from consensus.agreement.iteration import Commit, IterationMessage, LeaderShare, Timeout
from consensus.chain.batch import NO_DIGEST, Batch
from consensus.chain.header import Header
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.gossip.pool import Offer
from consensus.limits import MAX_ROUNDS
from consensus.message import Message, SlotMessage
from consensus.simulator.adversary.behaviour import Behaviour
from consensus.simulator.checks.footprint import footprint
from consensus.simulator.checks.verdict import Check, Violation
from consensus.sync.decisions import FetchDecisions
from consensus.sync.headers import HeaderVote
from consensus.wire import MalformedMessageError, decode, encode

FLOOD_ROUNDS = 60  # copies of each kind of message; more than any limit lets a node keep
FAR = 10**6

Value = TypeVar("Value")


class BadShares(Behaviour):
    """Sends random bytes, a short share, or a true share of another coin."""

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        if not isinstance(message, LeaderShare | RoundShare):
            return (message,)
        node = self.network.nodes[sender]
        founder = node if node.identity.coin_secret else self.network.nodes[0]
        misplaced = founder.crypto.make_share(("leader", message.slot, FAR))
        shares = (self.random.randbytes(len(message.share)), message.share[:-1], misplaced)
        return (replace(message, share=self.random.choice(shares)),)


class Stale(Behaviour):
    """Replays what anyone has sent before, as it was or moved into the present slot."""

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        sent = self.random.choice(self.network.nodes).sent
        if not (sent and self.stage.chance(0.2)):
            return (message,)
        old = self.random.choice(sent)
        if isinstance(old, SlotMessage):
            is_moved = isinstance(message, SlotMessage) and self.stage.chance(0.3)
            old = replace(old, slot=getattr(message, "slot", 0)) if is_moved else old
            old = self.forger.sign(sender, old)
        return message, old


class Future(Behaviour):
    """Repeats its messages for a later slot, iteration or round."""

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        if not (isinstance(message, SlotMessage) and self.stage.chance(0.3)):
            return (message,)
        leap, early = self.random.choice((1, 2, 3, FAR)), message
        if isinstance(message, IterationMessage) and self.stage.chance(0.7):
            early = replace(message, iteration=message.iteration + leap)
        elif isinstance(message, RoundMessage) and self.stage.chance(0.7):
            early = replace(message, round=min(MAX_ROUNDS, message.round + leap))
        else:
            early = replace(message, slot=message.slot + leap)
        return message, self.forger.sign(sender, early)


class Garbage(Behaviour):
    """Changes one field somewhere in a message, and signs the result."""

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        if not self.stage.chance(0.15):
            return (message,)
        mutant = mutate(message, self.random)
        try:
            mutant = decode(encode(mutant))
        except MalformedMessageError:
            return ()  # the link's decoder would stop it
        return (self.forger.sign(sender, mutant) if isinstance(mutant, SlotMessage) else mutant,)


class Flood(Behaviour):
    """Sends two floods of distinct messages. The second must not add to the victim's memory."""

    def answer(self, sender: int, speaker: int, message: SlotMessage) -> Iterable[Message]:
        if self.stage.chance(0.1):
            self.plot.settle(
                ("flood", speaker),
                lambda: self.stage.after(0, lambda: self._flood(sender, speaker, message.slot)),
            )
        return ()

    def _flood(self, sender: int, victim: int, slot: int) -> None:
        nodes = self.network.nodes
        replica, contact = nodes[victim].replica, nodes[victim].contact(nodes[sender])
        if replica is None or contact is None:
            return
        self.stage.trace.note(sender, f"floods v{victim}")
        sizes = []
        for first in (0, FLOOD_ROUNDS):
            for serial in range(first, first + FLOOD_ROUNDS):
                for message in self._far_messages(sender, slot, FAR + serial):
                    replica.receive(self.network.clock_of(victim), contact[0], message)
            self.network.drive(victim)
            sizes.append(footprint(replica))
        if sizes[1] - sizes[0] >= FLOOD_ROUNDS:
            growth = f"from {sizes[0]} to {sizes[1]} entries"
            raise Violation(Check.MEMORY, f"a second flood made v{victim} grow {growth}")

    def _far_messages(self, sender: int, slot: int, far: int) -> Iterator[Message]:
        crypto, digest = self.network.nodes[sender].crypto, far.to_bytes(32, "big")
        for message in (
            Vote(far, digest),
            Vote(slot, digest),
            Commit(slot, far, digest),
            Timeout(slot, far),
            Timeout(2 * FAR, far),
        ):
            yield self.forger.sign(sender, message)
        batch = Batch(sender, 0, far, NO_DIGEST, b"")
        yield Offer(batch, crypto.sign(batch.tip.statement))
        for tip in (batch.tip, replace(batch.tip, number=1)):
            yield Acknowledgement(tip, crypto.sign(tip.statement))
        header = Header(far, digest, 0, digest, digest, digest, b"")
        yield HeaderVote(header, crypto.sign(header.statement))
        yield FetchDecisions(far)


def mutate(value: Value, random: Random) -> Value:
    """Return the value with one part changed, however deep. The result may be malformed."""
    changed: Any
    match value:
        case msgspec.Struct() if value.__struct_fields__:
            name = random.choice(value.__struct_fields__)
            is_dropped = random.random() < 0.1
            part = None if is_dropped else mutate(getattr(value, name), random)
            changed = replace(value, **{name: part})
        case tuple() if value:
            at = random.randrange(len(value))
            middle = random.choice(((), (value[at],) * 2, (mutate(value[at], random),)))
            changed = random.choice(((), *[value[:at] + middle + value[at + 1 :]] * 5))
        case bool():
            changed = not value
        case int():
            changed = random.choice((0, max(0, value - 1), value + 1, 63, 2**62))
        case bytes():
            changed = random.randbytes(len(value))
        case _:
            changed = value
    return changed  # type: ignore[no-any-return]
