"""What every part of one replica shares: who it is, the time, its peers, and the step in making."""

import math
from collections import Counter
from dataclasses import dataclass, field

from consensus.chain.archive import Archive
from consensus.chain.decision import Decision
from consensus.chain.evidence import Evidence
from consensus.chain.staging import StagedStore
from consensus.chain.store import EVIDENCE, Store, put
from consensus.limits import MAX_EVIDENCE_PER_VALIDATOR, MUTE_DELTAS
from consensus.message import Lane, Message
from consensus.step import Fault, Halt, Send, Step, Time
from consensus.validators.committee import Committee, Statement
from consensus.validators.crypto import Crypto

Signed = tuple[Statement, bytes]


@dataclass(slots=True)
class Peer:
    lanes: set[Lane] = field(default_factory=set)  # those that are up
    height: int = 0  # the highest decision that it has shown on this connection
    first_height: int = 1  # the lowest block that it claims to keep
    muted_until_ms: float = -math.inf


class Runtime:
    def __init__(
        self, committee: Committee, me: int, crypto: Crypto, store: Store, journal: Store, now: Time
    ) -> None:
        self.committee = committee
        self.thresholds = committee.thresholds
        self.me = me
        self.crypto = crypto
        self.store = StagedStore(store)
        self.journal = StagedStore(journal)
        self.archive = Archive(committee, self.store)
        self.now = now
        self.peers = {index: Peer() for index in range(self.thresholds.n) if index != me}
        self.step = Step()
        self.halted: Halt | None = None
        self.may_sign = False
        self._accusations = Counter(each.validator for each in self.archive.evidence())

    def after(self, deltas: float) -> float:
        """The monotonic time so many Δ from now."""
        return self.now.monotonic_ms + deltas * self.committee.delta_ms

    def has_come(self, time_ms: float) -> bool:
        return self.now.monotonic_ms >= time_ms

    def has_read_up_to(self, time_ms: float) -> bool:
        """A wait for messages ends by this, since a pause makes time pass with nothing read."""
        return self.now.read_ms >= time_ms

    def connected(self, lane: Lane) -> list[int]:
        return [index for index, peer in self.peers.items() if lane in peer.lanes]

    def send(self, peer: int, message: Message) -> None:
        if message.lane in self.peers[peer].lanes:
            self.step.sends.append(Send(peer, message))

    def broadcast(self, message: Message) -> None:
        if self.peers:
            self.step.sends.append(Send(None, message))

    def blame(self, peer: int, reason: str) -> None:
        """Ignore a faulty peer for a while, so that checking its messages cannot use up Δ."""
        self.peers[peer].muted_until_ms = self.after(MUTE_DELTAS)
        self.step.faults.append(Fault(peer, reason))

    def is_muted(self, peer: int) -> bool:
        return self.now.monotonic_ms < self.peers[peer].muted_until_ms

    def accuse(self, validator: int, slot: int, first: Signed, second: Signed) -> None:
        """Keep two verified statements that conflict."""
        proofs = (
            signature + self.committee.signed_bytes(statement)
            for statement, signature in (first, second)
        )
        evidence = Evidence(validator, str(first[0][0]), slot, *proofs)
        has_room = self._accusations[validator] < MAX_EVIDENCE_PER_VALIDATOR
        if has_room and self.store.get(EVIDENCE, evidence.key) is None:
            self._accusations[validator] += 1
            self.store.stage(put(EVIDENCE, evidence.key, evidence))
            self.store.when_synced(lambda: self.step.evidence.append(evidence))

    def halt(self, reason: str, fork: tuple[Decision, ...] = ()) -> None:
        """Say nothing more, and drop what has not left: it may rest on what is wrong."""
        if self.halted is None:
            self.halted, self.may_sign = Halt(reason, fork), False

    def take_step(self, deadline_ms: float | None) -> Step:
        step, self.step = self.step, Step()
        step.journal, step.writes = self.journal.take(), self.store.take()
        if self.halted:
            step.halt, step.sends, step.lookups = self.halted, [], []
        else:
            step.deadline_ms = deadline_ms
        return step
