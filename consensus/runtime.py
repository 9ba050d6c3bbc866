"""The state that all parts of a replica share: its identity, the time, its peers and its output.

A peer is known by a number that it keeps while the replica runs. A founder's number is its first
seat. Other peers' numbers are above all seats, since two candidates can be offered the same seat.
"""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import NamedTuple

from consensus.chain.archive import Archive
from consensus.chain.decision import Decision
from consensus.chain.evidence import Evidence
from consensus.chain.header import CertifiedHeader
from consensus.chain.staging import StagedStore
from consensus.chain.store import EVIDENCE, Store, put
from consensus.limits import MAX_EVIDENCE_PER_VALIDATOR, MAX_SEATS, MUTE_DELTAS
from consensus.message import Lane, Message
from consensus.step import Fault, Halt, Send, Step, Time
from consensus.validators.committee import NO_SEAT, Card, Committee, Identity, Statement
from consensus.validators.crypto import Crypto
from consensus.validators.quorum import Verify

Signed = tuple[Statement, bytes]


class Contact(NamedTuple):
    card: Card
    dial: bool  # if not, a link is only accepted


@dataclass(slots=True)
class Peer:
    verify_key: bytes
    seat: int | None  # if it is a member of the open slot's committee
    epoch: int = 0  # the latest epoch whose proof it has shown on this connection
    lanes: set[Lane] = field(default_factory=set)  # those that are up
    height: int = 0  # the highest decision that it has shown on this connection
    first_height: int = 1  # the lowest block that it claims to keep
    muted_until_ms: float = -math.inf


class Runtime:
    def __init__(
        self,
        founders: Committee,
        identity: Identity,
        crypto: Crypto,
        store: Store,
        journal: Store,
        now: Time,
    ) -> None:
        self.identity = identity
        self.crypto = crypto
        self.store = StagedStore(store)
        self.journal = StagedStore(journal)
        self.archive = Archive(founders, self.store)
        self.lineage = self.archive.lineage
        self.now = now
        self.peers: dict[int, Peer] = {}  # every peer that has been a contact
        self.contacts: dict[int, Contact] = {}
        self.step = Step()
        self.halted: Halt | None = None
        self.may_sign = False  # whether it is sure to remember all that it has signed
        self.was_useful = False  # whether the message being handled brought anything new
        self._numbers: dict[bytes, int] = {}
        self._unused_numbers = count(MAX_SEATS)
        self._accusations = Counter(each.validator for each in self.archive.evidence())
        self.enter(founders)

    def enter(self, committee: Committee) -> None:
        """Make this the committee of the open slot."""
        self.committee, self.thresholds = committee, committee.thresholds
        self._held_seats = {h.card.verify_key: seat for seat, h in enumerate(committee.holders)}
        self.me = self._held_seats.get(self.identity.verify_key, NO_SEAT)  # kept after leaving
        self.is_member = self.me in committee.seats
        self.take_coin_secret(b"" if committee.epoch else self.identity.coin_secret)
        for peer in self.peers.values():
            peer.seat = committee.seat_of(peer.verify_key)

    def take_coin_secret(self, secret: bytes) -> None:
        self.has_coin_share = bool(secret)
        identity = replace(self.identity, index=self.me, coin_secret=secret)
        self.crypto = self.crypto.for_epoch(self.committee, identity)

    @property
    def may_vote(self) -> bool:
        return self.may_sign and self.is_member

    def verifier(self, committee: Committee) -> Verify:
        return lambda seat, *signed: self.crypto.is_signed_by(committee.key_of(seat), *signed)

    def set_contacts(self, contacts: Iterable[Contact]) -> None:
        numbered = {self._number(each.card.verify_key): each for each in contacts}
        if numbered != self.contacts:
            self.contacts = numbered

    def peer_of(self, verify_key: bytes) -> int | None:
        return self._numbers.get(verify_key)

    def peer_at(self, seat: int) -> int | None:
        """Return the peer that holds this seat, or held it last."""
        return self.peer_of(self.committee.holders[seat].card.verify_key)

    def seat_held_by(self, peer: int) -> int | None:
        return self._held_seats.get(self.peers[peer].verify_key)

    def have_pruned(self, peers: Iterable[Peer], height: int, committee: Committee) -> bool:
        """Whether an honest member is among those that claim to have dropped this block."""
        pruned = (peer.verify_key for peer in peers if peer.first_height > height)
        return sum(committee.seat_of(key) is not None for key in pruned) > committee.thresholds.t_s

    def after(self, deltas: float) -> float:
        """Return the monotonic time so many Δ from now."""
        return self.now.monotonic_ms + deltas * self.committee.delta_ms

    def has_come(self, time_ms: float) -> bool:
        return self.now.monotonic_ms >= time_ms

    def has_read_up_to(self, time_ms: float) -> bool:
        """Whether every message that arrived by this time has been handled.

        A wait for messages must end by this test, since a pause makes time pass with nothing read.
        """
        return self.now.read_ms >= time_ms

    def connected(self, lane: Lane) -> list[int]:
        return [index for index, peer in self.peers.items() if lane in peer.lanes]

    def send(self, peer: int, message: Message) -> None:
        if message.lane in self.peers[peer].lanes:
            self.step.sends.append(Send(peer, message))

    def broadcast(self, message: Message) -> None:
        if self.peers:
            self.step.sends.append(Send(None, message))

    def note_useful(self) -> None:
        """Say that the message in hand brought something new, so its cost is not its sender's.

        Call this only where the protocol bounds how often one peer can get there.
        """
        self.was_useful = True

    def blame(self, peer: int, reason: str) -> None:
        """Ignore a faulty peer for a while, so that checking its messages cannot use up Δ."""
        self.peers[peer].muted_until_ms = self.after(MUTE_DELTAS)
        self.step.faults.append(Fault(peer, reason))

    def blame_member(self, seat: int, reason: str) -> None:
        if (peer := self.peer_at(seat)) is not None:
            self.blame(peer, reason)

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

    def halt(
        self, reason: str, fork: tuple[Decision, ...] = (), split: tuple[CertifiedHeader, ...] = ()
    ) -> None:
        """Stop signing and sending. Unsent messages are dropped, as they may rest on the error."""
        if self.halted is None:
            self.halted, self.may_sign = Halt(reason, fork, split), False

    def take_step(self, deadline_ms: float | None) -> Step:
        step, self.step = self.step, Step()
        step.journal, step.writes = self.journal.take(), self.store.take()
        if self.halted:
            step.halt, step.sends, step.lookups = self.halted, [], []
        else:
            step.deadline_ms = deadline_ms
        return step

    def _number(self, verify_key: bytes) -> int:
        if verify_key not in self._numbers:
            seat = self.lineage.committees[0].seat_of(verify_key)
            self._numbers[verify_key] = next(self._unused_numbers) if seat is None else seat
            self.peers[self._numbers[verify_key]] = Peer(
                verify_key, self.committee.seat_of(verify_key)
            )
        return self._numbers[verify_key]
