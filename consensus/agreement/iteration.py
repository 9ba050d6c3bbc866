"""One iteration of block agreement: the paper's Propose and graded consensus (appendix B).

Times count from this validator's own entry, and everything else happens as soon as it can. The
times hold through any pause of the process (see "A validator's own pauses" in docs/protocol.md). In
round r, read 2**r Δ for Δ. A *header* here is the signed hash in a Propose, not a block's header.

1. Broadcast Status, with the highest-ranked value held.
2. With n-t_s Statuses, Propose one of the highest rank. Everyone proposes.
3. Forward the header of each validator's first valid Propose, and wait Δ. The proposal is *clean*
   if no other header of its author has been seen by then. Of two honest validators the later to
   forward sees the earlier one's header, so they never hold different clean proposals.
4. With n-t_s clean proposals, release the share of the coin that elects the leader.
5. Once the leader's proposal is clean, Commit to it, unless a second header has come since.
6. n-t_s Commits give the value this iteration's rank. Relay it, and if it has left before 6Δ,
   Notify: in a timely network the value then reaches everyone before they move on.
7. n-t_s Notifies are the output.
8. At 8Δ, or on moving on sooner, broadcast Timeout and the coin share.

Steps 1 to 6 are taken only while in the iteration. A received message counts whenever it arrives.
"""

from functools import partial
from typing import Annotated

import msgspec

from consensus.agreement.context import SlotContext
from consensus.agreement.ranked import RankedValue, Values, rank_statement
from consensus.agreement.toss import Share, Toss
from consensus.message import UNSIGNED, Key, SlotMessage, require
from consensus.step import earliest
from consensus.validators.committee import (
    PER_VALIDATOR,
    Count,
    Digest,
    Index,
    Record,
    SignatureBytes,
    Signatures,
    Statement,
)
from consensus.validators.quorum import Tally, are_enough

CLEAN_DELTAS = 1
NOTIFY_DELTAS = 6
TIMEOUT_DELTAS = 8

IterationNumber = Annotated[int, msgspec.Meta(ge=1, le=2**62)]


def status_statement(slot: int, iteration: int, rank: int, manifest_hash: bytes) -> Statement:
    return ("status", slot, iteration, rank, manifest_hash)


def propose_statement(slot: int, iteration: int, manifest_hash: bytes) -> Statement:
    return ("propose", slot, iteration, manifest_hash)


def notify_statement(slot: int, iteration: int, manifest_hash: bytes) -> Statement:
    return ("notify", slot, iteration, manifest_hash)


def leader_coin_name(slot: int, iteration: int) -> Statement:
    return ("leader", slot, iteration)


class IterationMessage(SlotMessage, frozen=True):
    iteration: IterationNumber

    @property
    def key(self) -> Key:
        return Key(type(self), self.iteration)


class Status(IterationMessage, frozen=True, tag=20):
    value: RankedValue
    timeouts: Signatures  # n-t_s of the iteration before, which let the receiver enter too
    signature: SignatureBytes = UNSIGNED

    @property
    def statement(self) -> Statement:
        return status_statement(self.slot, self.iteration, self.value.rank, self.value.hash)


class SignedStatus(Record, frozen=True):
    signer: Index
    rank: Count
    manifest_hash: Digest
    signature: SignatureBytes


class Propose(IterationMessage, frozen=True, tag=21):
    value: RankedValue
    statuses: Annotated[tuple[SignedStatus, ...], PER_VALIDATOR]
    signature: SignatureBytes = UNSIGNED

    @property
    def statement(self) -> Statement:
        return propose_statement(self.slot, self.iteration, self.value.hash)


class Forward(IterationMessage, frozen=True, tag=22):
    """The signed header of somebody's Propose."""

    proposer: Index
    manifest_hash: Digest
    proposer_signature: SignatureBytes

    @property
    def key(self) -> Key:
        return Key(Forward, self.iteration, (self.proposer,))


class LeaderShare(IterationMessage, frozen=True, tag=23):
    share: Share


class Commit(IterationMessage, frozen=True, tag=24):
    manifest_hash: Digest
    signature: SignatureBytes = UNSIGNED

    @property
    def statement(self) -> Statement:
        return rank_statement(self.slot, self.iteration, self.manifest_hash)


class Ranked(IterationMessage, frozen=True, tag=29):
    """Relays a value of this iteration's rank. It is unsigned, so it needs no sync.

    Peers of release 0.1 are not sent it.
    """

    value: RankedValue


class Notify(IterationMessage, frozen=True, tag=25):
    value: RankedValue
    signature: SignatureBytes = UNSIGNED

    @property
    def statement(self) -> Statement:
        return notify_statement(self.slot, self.iteration, self.value.hash)


class Timeout(IterationMessage, frozen=True, tag=26):
    signature: SignatureBytes = UNSIGNED

    @property
    def statement(self) -> Statement:
        return ("timeout", self.slot, self.iteration)


class Iteration:
    def __init__(self, context: SlotContext, values: Values, number: int) -> None:
        self._context = context
        self._values = values
        self.number = number
        self._stretch = 2 ** context.runtime.committee.round_of(number)
        self.coin = Toss(context.runtime, leader_coin_name(context.slot, number))
        self.clean: dict[int, bytes] = {}  # manifest hashes, by proposer
        self._statuses: list[tuple[SignedStatus, RankedValue]] = []
        self._proposals: dict[int, Forward] = {}
        self._headers: dict[int, set[bytes]] = {}
        self._waits_ms: dict[int, float] = {}
        self._unforwarded: list[Forward] = []
        self._seen: dict[bytes, RankedValue] = {}
        self._commits: Tally[bytes] = Tally()
        self._notifies: Tally[bytes] = Tally()
        self._timeouts: Tally[None] = Tally()
        self._interrupted = False
        self._has_relayed = False
        self._to_notify: RankedValue | None = None
        self._notify_before_ms = 0.0
        self._timeout_ms: float | None = None

    def enter(self, value: RankedValue, timeouts: Signatures, caused_ms: float) -> None:
        """Take step 1. What caused this entry arrived no earlier than `caused_ms`."""
        context = self._context
        delta_ms = self._stretch * context.runtime.committee.delta_ms
        self._notify_before_ms = caused_ms + NOTIFY_DELTAS * delta_ms
        context.say(Status(context.slot, self.number, value, timeouts))
        context.once_sent(self._start_timeout)

    def resume(self) -> None:
        """Resume after a restart. The headers seen are lost, so send no Commit or Notify."""
        self._interrupted = True
        self._start_timeout()

    def receive(self, sender: int, message: IterationMessage) -> RankedValue | None:
        """Record a message, and return the ranked value in it, if it has one."""
        match message:
            case Status():
                value = self._values.check(message.value)
                signed = SignedStatus(sender, value.rank, value.hash, message.signature)
                self._statuses.append((signed, value))
                return value
            case Propose():
                return self._receive_propose(sender, message)
            case Forward():
                self._receive_header(message)
            case LeaderShare():
                self.coin.add(sender, message.share)
            case Commit():
                self._commits.add(message.manifest_hash, sender, message.signature)
            case Notify():
                require(message.value.rank == self.number, "a Notify with a value of another rank")
                value = self._seen[message.value.hash] = self._values.check(message.value)
                self._notifies.add(value.hash, sender, message.signature)
                return value
            case Timeout():
                self._timeouts.add(None, sender, message.signature)
        return None

    def advance(self, best: RankedValue, leader: int | None) -> None:
        """Take whichever of steps 2 to 6 are due. Call this for the current iteration only."""
        context = self._context
        self._propose()
        self._forward()
        if len(self.clean) >= context.thresholds.sync_quorum:
            self._release_share()
        if self._interrupted:
            return
        if leader in self.clean and not self._has_equivocated(leader):
            context.say(Commit(context.slot, self.number, self.clean[leader]))
        if best.rank == self.number and not self._has_relayed:
            self._relay(best)
        if self._to_notify and not context.has_said(Notify, iteration=self.number):
            context.say(Notify(context.slot, self.number, self._to_notify))

    def tick(self) -> None:
        runtime = self._context.runtime
        for proposer, due_ms in list(self._waits_ms.items()):
            if runtime.has_read_up_to(due_ms):
                del self._waits_ms[proposer]
                if len(self._headers[proposer]) == 1:
                    self.clean[proposer] = self._proposals[proposer].manifest_hash
        if self._timeout_ms is not None and runtime.has_read_up_to(self._timeout_ms):
            self.time_out()

    @property
    def deadline_ms(self) -> float | None:
        return earliest(self._timeout_ms, *self._waits_ms.values())

    def time_out(self) -> None:
        """Take step 8. The coin share is still needed, since later leaders depend on this coin."""
        self._timeout_ms = None
        self._context.say(Timeout(self._context.slot, self.number))
        self._release_share()

    def committed(self) -> RankedValue | None:
        """Return the value of this iteration's rank, if there are n-t_s Commits for one."""
        quorum = self._commits.quorum(self._context.thresholds.sync_quorum)
        if quorum is None or (seen := self._seen.get(quorum[0])) is None:
            return None
        return RankedValue(seen.manifest, self.number, None, quorum[1])

    def notified(self) -> tuple[RankedValue, Signatures] | None:
        quorum = self._notifies.quorum(self._context.thresholds.sync_quorum)
        return (self._seen[quorum[0]], quorum[1]) if quorum else None

    def timeouts(self, size: int) -> Signatures | None:
        quorum = self._timeouts.quorum(size)
        return quorum[1] if quorum else None

    def _receive_propose(self, sender: int, message: Propose) -> RankedValue:
        context, statuses = self._context, message.statuses
        signers = (each.signer for each in statuses)
        require(are_enough(signers, context.thresholds.sync_quorum), "too few Statuses")
        top_rank = max(each.rank for each in statuses)
        highest = {(top_rank, each.manifest_hash) for each in statuses if each.rank == top_rank}
        require((message.value.rank, message.value.hash) in highest, "an outranked proposal")
        for each in statuses:
            statement = status_statement(context.slot, self.number, each.rank, each.manifest_hash)
            context.require_signature(each.signer, statement, each.signature)
        value = self._values.check(message.value)
        header = Forward(context.slot, self.number, sender, value.hash, message.signature)
        self._seen.setdefault(value.hash, value)
        self._headers.setdefault(sender, set()).add(value.hash)
        self._proposals[sender] = header
        self._unforwarded.append(header)
        return value

    def _receive_header(self, header: Forward) -> None:
        seen = self._headers.get(header.proposer, set())
        if header.manifest_hash not in seen and len(seen) < 2:
            statement = propose_statement(header.slot, self.number, header.manifest_hash)
            self._context.require_signature(header.proposer, statement, header.proposer_signature)
            self._headers[header.proposer] = seen | {header.manifest_hash}

    def _propose(self) -> None:
        context = self._context
        is_due = len(self._statuses) >= context.thresholds.sync_quorum
        if is_due and not context.has_said(Propose, iteration=self.number):
            value = max((value for _, value in self._statuses), key=lambda value: value.rank)
            statuses = tuple(signed for signed, _ in self._statuses)
            context.say(Propose(context.slot, self.number, value, statuses))

    def _forward(self) -> None:
        for header in self._unforwarded:
            self._context.say(header)
            self._context.once_sent(partial(self._start_wait, header.proposer))
        self._unforwarded.clear()

    def _start_wait(self, proposer: int) -> None:
        self._waits_ms[proposer] = self._context.runtime.after(self._stretch * CLEAN_DELTAS)

    def _start_timeout(self) -> None:
        self._timeout_ms = self._context.runtime.after(self._stretch * TIMEOUT_DELTAS)

    def _has_equivocated(self, proposer: int) -> bool:
        return len(self._headers[proposer]) > 1

    def _relay(self, value: RankedValue) -> None:
        def judge() -> None:
            self._to_notify = value if self._is_in_time_to_notify() else None

        self._has_relayed = True
        self._context.runtime.broadcast(Ranked(self._context.slot, self.number, value))
        self._context.once_sent(judge)

    def _is_in_time_to_notify(self) -> bool:
        return not self._context.runtime.has_come(self._notify_before_ms)

    def _release_share(self) -> None:
        context = self._context
        is_due = not context.has_said(LeaderShare, iteration=self.number)
        if is_due and (share := self.coin.own_share()):
            context.say(LeaderShare(context.slot, self.number, share))
