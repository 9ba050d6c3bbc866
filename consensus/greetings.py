"""The handshake of two replicas on a new link, repeated when one reaches the latest epoch."""

from consensus.agreement.early import RepeatSlot
from consensus.agreement.journal import Journal
from consensus.chain.decision import Decision
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.gossip.origin import Origin
from consensus.gossip.pool import Pool
from consensus.message import Message, MisbehaviourError
from consensus.recovery import Greeting, Recovery
from consensus.runtime import Runtime
from consensus.step import Halt, Send, Step
from consensus.sync.decisions import Announcement, DecisionLog
from consensus.sync.headers import Certifier
from consensus.sync.splits import CertifiedHeaders


class Greeter:
    def __init__(
        self,
        runtime: Runtime,
        recovery: Recovery,
        decisions: DecisionLog,
        pool: Pool,
        origin: Origin,
        certifier: Certifier,
        journal: Journal,
    ) -> None:
        self._runtime = runtime
        self._recovery = recovery
        self._decisions = decisions
        self._pool = pool
        self._origin = origin
        self._certifier = certifier
        self._journal = journal
        self._repeated: dict[int, int] = {}  # the slot that each peer last asked for
        self._shown_cause: set[int] = set()  # peers sent the cause of a halt on their present link
        self._greeted_by: set[int] = set()  # peers that have greeted on their present link

    def greet(self, peer: int) -> None:
        runtime, seat = self._runtime, self._runtime.seat_held_by(peer)
        held = [] if seat is None else self._pool.acknowledged(seat)
        last = max(held, key=lambda e: (e.batch.incarnation, e.batch.number), default=None)
        proof = Acknowledgement(last.batch.tip, last.signature) if last else None
        first_height, recovering = runtime.archive.first_height, self._recovery.is_recovering
        runtime.send(peer, Greeting(first_height, self._decisions.last, proof, recovering))

    def receive(self, peer: int, greeting: Greeting) -> None:
        self._runtime.peers[peer].first_height = greeting.first_height
        if greeting.decision and not self.learn(peer, greeting.decision):
            return
        self._greeted_by.add(peer)
        if batch := greeting.your_batch:
            self._recovery.check_batch(batch.tip, batch.signature, self._origin.last)
        if not greeting.recovering:
            self._recovery.greeted(peer, self._decisions.network_height)

    def learn(self, peer: int, decision: Decision) -> bool:
        """Take a decision from a peer, and say whether it could be checked.

        A message queued just before a link came up can arrive ahead of the proof of its epoch. So
        until a peer has greeted, a bad certificate marks it as early, not faulty, and it is ignored
        until that proof comes.
        """
        try:
            if self._decisions.learn(peer, decision):
                self.check_own_data(decision)
        except MisbehaviourError:
            if peer in self._greeted_by:
                raise
            self._runtime.peers[peer].epoch = self._runtime.lineage.latest.epoch + 1
            return False
        return True

    def check_own_data(self, decision: Decision) -> None:
        last_slot_signed = self._decisions.height + (1 if self._journal else 0)
        self._recovery.check_decision(decision, last_slot_signed, self._origin.last)

    def repeat_all(self, peer: int, *, is_slot_open: bool) -> None:
        """Send again everything on the consensus lane that the peer may still need."""
        self.greet(peer)
        if unexplained := self._decisions.unexplained:
            self._runtime.send(peer, Announcement(unexplained))
        self._pool.repeat_acknowledgements(peer)
        if is_slot_open:
            self._repeat_slot(peer)
        self._certifier.repeat_signatures(peer)

    def answer(self, peer: int, request: RepeatSlot) -> None:
        """Repeat the open slot's messages, at most once for each slot and connection."""
        if self._repeated.get(peer) != request.slot:
            self._repeated[peer] = request.slot
            self._repeat_slot(peer)

    def show_cause(self, step: Step, halt: Halt) -> Step:
        """After halting at a fork or a split, send each peer the two conflicting certificates."""
        proof: list[Message] = [Announcement(decision) for decision in halt.fork]
        if halt.split:
            proof.append(CertifiedHeaders(halt.split))
        for peer in sorted(self._runtime.contacts.keys() - self._shown_cause):
            self._shown_cause.add(peer)
            step.sends += [Send(peer, message) for message in proof]
        return step

    def forget(self, peer: int) -> None:
        self._shown_cause.discard(peer)
        self._greeted_by.discard(peer)
        self._repeated.pop(peer, None)

    def _repeat_slot(self, peer: int) -> None:
        for message in self._journal.said():
            self._runtime.send(peer, message)
