"""The fast path, which decides a slot at network speed while at most t_a validators are faulty.

1. With n-t_s buffers, the leader broadcasts them as its Proposal. It signs its own last, so that
   the batches which were certified while it waited for the others are in the block too.
2. Each validator broadcasts one Vote for the manifest that they give.
3. n-t_a Votes, together with their manifest, are a *lock*. Its holder broadcasts Confirm.
4. n-t_a Confirms are a commit certificate.

A validator may Abandon at any time, naming its lock, and then neither votes nor confirms. It does
when 3Δ have passed since its last step: its buffer, its Vote or its Confirm.

Safety needs no timing. Two sets of n-t_a share an honest validator, so a slot has at most one
lock. If it was decided, t_s+1 honest validators confirmed it, so any n-t_s Abandons name it, and
the slow path admits no other manifest (see `ranked`).
"""

import math

from consensus.agreement.buffers import Basis, Buffers
from consensus.agreement.context import SlotContext
from consensus.chain.decision import Decision, commit_quorum, commit_statement
from consensus.chain.manifest import Manifest
from consensus.message import UNSIGNED, Lane, Note, SlotMessage, require
from consensus.step import earliest
from consensus.validators.committee import Digest, Record, SignatureBytes, Signatures, Statement
from consensus.validators.quorum import Tally

PATIENCE_DELTAS = 3  # for each step; fixed, since one idle voter could grow a back-off without end
STRAIN_DELTAS = 1  # from waking; a slot that has no lock by then is strained
HOLD_DELTAS = 1  # the longest that a leader delays its buffer; it may be the only one with work
LAG_PATIENCE_DELTAS = 1  # how long a leader waits for buffers that give a better block time


def abandon_statement(slot: int, locked: bytes | None) -> Statement:
    return ("abandon", slot, 0, locked)


class Lock(Record, frozen=True):
    manifest: Manifest
    votes: Signatures


class Proposal(SlotMessage, frozen=True, tag=11):
    """The leader's choice of buffers. It is unsigned, since the link authenticates the leader."""

    basis: Basis


class Vote(SlotMessage, frozen=True, tag=12):
    manifest_hash: Digest
    signature: SignatureBytes = UNSIGNED

    @property
    def statement(self) -> Statement:
        return ("vote", self.slot, 0, self.manifest_hash)


class Confirm(SlotMessage, frozen=True, tag=13):
    manifest_hash: Digest
    signature: SignatureBytes = UNSIGNED

    @property
    def statement(self) -> Statement:
        return commit_statement("fast", self.slot, self.manifest_hash)


class Abandon(SlotMessage, frozen=True, tag=14):
    lock: Lock | None
    signature: SignatureBytes = UNSIGNED

    @property
    def locked(self) -> bytes | None:
        return self.lock.manifest.hash if self.lock else None

    @property
    def statement(self) -> Statement:
        return abandon_statement(self.slot, self.locked)


class Locked(Note, frozen=True, tag=15):
    """The lock behind this validator's Confirm."""

    lock: Lock


def check_lock(context: SlotContext, lock: Lock) -> None:
    statement = Vote(context.slot, lock.manifest.hash).statement
    context.require_quorum(statement, lock.votes, context.thresholds.async_quorum)


class FastPath:
    def __init__(self, context: SlotContext, buffers: Buffers, *, enabled: bool) -> None:
        self._context = context
        self._buffers = buffers
        self._enabled = enabled
        self.leader = context.parent.next_leader
        self.abandoned = False
        self.abandons: dict[int, Abandon] = {}
        self._abandon_at_ms: float | None = None
        self._strained_at_ms = math.inf
        self._wake_by_ms: float | None = None
        self._propose_by_ms: float | None = None
        self._proposed: Manifest | None = None
        self._lock: Lock | None = None
        self._votes: Tally[bytes] = Tally()
        self._confirms: Tally[bytes] = Tally()

    def restore(self, message: SlotMessage) -> None:
        if isinstance(message, Locked):
            self._lock = message.lock
        elif isinstance(message, Abandon):
            self.abandoned = True

    def wants(self, message: SlotMessage) -> bool:
        return not isinstance(message, Vote) or not (self._lock or self.abandoned)

    def receive(self, sender: int, message: SlotMessage) -> None:
        match message:
            case Proposal():
                require(sender == self.leader, "a proposal from a validator that is not the leader")
                self._proposed, _ = self._buffers.check(message.basis)
            case Vote():
                self._votes.add(message.manifest_hash, sender, message.signature)
            case Confirm():
                self._confirms.add(message.manifest_hash, sender, message.signature)
            case Abandon():
                if message.lock:
                    check_lock(self._context, message.lock)
                    self._lock = self._lock or message.lock
                self.abandons[sender] = message

    def holds_back_buffer(self) -> bool:
        """Whether this validator, as the leader, should wait for other buffers before its own."""
        runtime = self._context.runtime
        is_leading = self.leader == runtime.me and not self.abandoned and self._is_staffed()
        if not is_leading or self._buffers.missing <= 1:
            return False
        if self._wake_by_ms is None:
            self._wake_by_ms = runtime.after(HOLD_DELTAS)
        return not runtime.has_come(self._wake_by_ms)

    def advance(self) -> None:
        if not self.abandoned and self._cannot_succeed():
            self.abandon()
        if self.abandoned:
            return
        if self._buffers.awake and self._abandon_at_ms is None:
            self._renew_patience()
            self._strained_at_ms = self._context.runtime.after(STRAIN_DELTAS)
        if self._enabled:
            self._propose()
            self._vote()
            self._confirm()

    @property
    def deadline_ms(self) -> float | None:
        if not self._buffers.awake:
            return self._wake_by_ms
        return None if self.abandoned else earliest(self._abandon_at_ms, self._propose_by_ms)

    @property
    def is_strained(self) -> bool:
        """Whether the lock took over Δ, or still has not come, though enough validators are up."""
        return self._context.runtime.has_come(self._strained_at_ms)

    def tick(self) -> None:
        due_ms = self._abandon_at_ms
        if due_ms is not None and self._context.runtime.has_read_up_to(due_ms):
            self.abandon()

    def abandon(self) -> None:
        if not self.abandoned:
            self.abandoned = True
            self._context.say(Abandon(self._context.slot, self._lock_to_name()))

    def decision(self) -> Decision | None:
        """Return the decision if there is one (step 4). Confirms count after abandoning too."""
        if confirmed := self._confirms.quorum(commit_quorum("fast", self._context.thresholds)):
            manifest_hash, signatures = confirmed
            for manifest in (self._proposed, self._lock.manifest if self._lock else None):
                if manifest and manifest.hash == manifest_hash:
                    return Decision(manifest, "fast", signatures)
        return None

    def _propose(self) -> None:
        context = self._context
        is_due = self.leader == context.runtime.me and not self._buffers.missing
        if not is_due or context.has_said(Proposal):
            return
        manifest, basis = self._buffers.choose()
        if self._propose_by_ms is None:
            self._propose_by_ms = context.runtime.after(LAG_PATIENCE_DELTAS)
        if context.runtime.has_come(self._propose_by_ms) or not self._buffers.may_improve(manifest):
            self._propose_by_ms = None
            context.say(Proposal(context.slot, basis))

    def _vote(self) -> None:
        if self._proposed and not self._context.has_said(Vote):
            self._context.say(Vote(self._context.slot, self._proposed.hash))
            self._renew_patience()

    def _confirm(self) -> None:
        context = self._context
        if self._proposed and not self._lock:
            voted = self._votes.quorum(context.thresholds.async_quorum)
            if voted and voted[0] == self._proposed.hash:
                self._lock = Lock(self._proposed, voted[1])
        if self._lock and not context.has_said(Confirm):
            if not self.is_strained:
                self._strained_at_ms = math.inf
            context.note(Locked(context.slot, self._lock))
            context.say(Confirm(context.slot, self._lock.manifest.hash))
            self._renew_patience()

    def _renew_patience(self) -> None:
        if self._buffers.awake:
            self._abandon_at_ms = self._context.runtime.after(PATIENCE_DELTAS)

    def _lock_to_name(self) -> Lock | None:
        return self._lock

    def _cannot_succeed(self) -> bool:
        is_deserted = len(self.abandons) >= self._context.thresholds.one_honest
        return is_deserted or (self._buffers.awake and not self._is_staffed())

    def _is_staffed(self) -> bool:
        runtime = self._context.runtime
        linked = (runtime.peers[peer].seat for peer in runtime.connected(Lane.CONSENSUS))
        reachable = {runtime.me, *linked} - {None}
        are_enough = len(reachable) >= self._context.thresholds.async_quorum
        return self._enabled and self.leader in reachable and are_enough
