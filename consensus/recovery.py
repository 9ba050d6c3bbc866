"""Decides whether this validator may sign. It must never contradict what it has forgotten.

Peers greet each other with their last decision, and the last batch that they hold of the other's.
A validator signs nothing until t_s peers have greeted it, fewer than it needs for any quorum. If
a peer proves that it signed something that its own store lacks, the store is an old copy, and the
validator halts.

In *recovery*, which the operator chooses, it waits for n-t_s greetings. Let h be the highest
decision among them. If it signed in slot s, then n-t_s validators had reached slot s-1, and one of
them has greeted it with decision s-2 or later. So it has signed nothing from slot h+3 on, and
resumes there, with that slot as the incarnation of its batches. On an idle chain it nudges its
peers into making the blocks in between.

Greetings count from the members of the open slot's committee. A validator that crosses into another
epoch counts them anew, since the old members need not know how far the new ones have gone.

A change that awaited its newcomers proves that each signed its readiness, so a newcomer with no
record of that halts too. A newcomer that was not awaited may only have been slow. It signs like a
founder: if it had to recover, it would need blocks that the others cannot always make without it.
"""

import math

from consensus.chain.batch import NO_DIGEST, Tip
from consensus.chain.decision import Decision
from consensus.chain.store import MARKS, STANDING_MARK, put, read
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.limits import NUDGE_DELTAS
from consensus.message import Message, require
from consensus.runtime import Runtime
from consensus.validators.committee import NO_SEAT, Count, Record

SILENT_SLOTS = 2  # past the highest decision that peers know


class Greeting(Message, frozen=True, tag=60):
    first_height: Count
    decision: Decision | None
    your_batch: Acknowledgement | None  # signed by the receiver
    recovering: bool  # if so, it may have forgotten decisions, and greets again afterwards


class Nudge(Message, frozen=True, tag=61):
    """Asks for an empty batch, if the chain is idle."""


class Standing(Record, frozen=True):
    """Whether this validator is recovering, and the incarnation that its batches carry."""

    incarnation: int = 0
    recovering: bool = False


class Recovery:
    def __init__(self, runtime: Runtime, *, recover: bool) -> None:
        self._runtime = runtime
        self.standing = read(runtime.store, MARKS, STANDING_MARK, Standing) or Standing()
        self.resume_slot: int | None = None
        self._greeted: set[int] = set()
        self._next_nudge_ms = -math.inf
        # A lone validator has nobody to ask, and nobody to contradict.
        if recover and not (self._is_in_office and runtime.lineage.latest.thresholds.n == 1):
            self._begin()

    @property
    def is_recovering(self) -> bool:
        return self.standing.recovering

    @property
    def greetings_missing(self) -> int:
        thresholds = self._runtime.thresholds
        needed = thresholds.sync_quorum if self.is_recovering else thresholds.t_s
        peers = self._runtime.peers
        return max(0, needed - sum(peers[peer].seat is not None for peer in self._greeted))

    def greeted(self, peer: int, network_height: int) -> None:
        self._greeted.add(peer)
        self._plan_resuming(network_height)

    def enter_epoch(self, network_height: int) -> None:
        self.resume_slot = None
        self._plan_resuming(network_height)

    def _plan_resuming(self, network_height: int) -> None:
        if self.is_recovering and self.resume_slot is None and not self.greetings_missing:
            self.resume_slot = network_height + SILENT_SLOTS + 1

    def permits_signing(self, open_slot: int) -> bool:
        """Say whether this validator may sign in this slot, and end its recovery if that is due."""
        if self.is_recovering and self.resume_slot is not None and open_slot >= self.resume_slot:
            self._store(Standing(max(self.resume_slot, self.standing.incarnation + 1)))
        return not (self.is_recovering or self.greetings_missing)

    def check_decision(self, decision: Decision, last_slot_signed: int, last_batch: Tip) -> None:
        runtime = self._runtime
        me = runtime.lineage.at(decision.height).seat_of(runtime.identity.verify_key)
        took_part = me in decision.contributors or any(s.signer == me for s in decision.signatures)
        if took_part and decision.height > last_slot_signed:
            self._refuse(f"for block {decision.height}")
        if me is None or runtime.me not in (me, NO_SEAT):
            return
        tip = decision.manifest.tips[me]
        if tip.digest != NO_DIGEST and self._is_forgotten(tip, last_batch):
            self._refuse(f"its batch {tip.number}")

    def check_readiness(self, *, is_kept: bool) -> None:
        """Halt if this newcomer signed its readiness for the epoch, and has no record of that."""
        runtime = self._runtime
        lineage, epoch = runtime.lineage, runtime.committee.epoch
        is_excused = is_kept or self.standing.incarnation > 0 or runtime.thresholds.n == 1
        if epoch and runtime.is_member and not is_excused:
            is_new = lineage.committees[epoch - 1].seat_of(runtime.identity.verify_key) is None
            if is_new and lineage.proofs[epoch - 1].charter.terms.awaits_newcomers:
                self._refuse(f"its readiness for epoch {epoch}")

    def check_journal(self, slot: int, open_slot: int) -> None:
        if slot > open_slot and not self.is_recovering:
            self._runtime.halt(
                f"this validator's blocks are older than its journal: it signed in slot {slot}, "
                f"and they end at {open_slot - 1}. Start it in recovery mode, so that it cannot "
                "contradict itself"
            )

    def check_batch(self, tip: Tip, signature: bytes, last_batch: Tip) -> None:
        runtime = self._runtime
        if tip.origin != runtime.me:
            return  # the peer knows of a seat that this node has yet to take
        holder = runtime.committee.holders[runtime.me]
        if holder.floor < tip.number <= (holder.last_number or math.inf) and self._is_forgotten(
            tip, last_batch
        ):
            key = runtime.identity.verify_key
            is_genuine = runtime.crypto.is_signed_by(key, tip.statement, signature)
            require(is_genuine, "a forged batch of this validator")
            self._refuse(f"its batch {tip.number}")

    def poll(self, network_height: int) -> float | None:
        runtime, resume_slot = self._runtime, self.resume_slot
        if not self.is_recovering or resume_slot is None or network_height + 1 >= resume_slot:
            return None
        if runtime.has_come(self._next_nudge_ms):
            self._next_nudge_ms = runtime.after(NUDGE_DELTAS)
            runtime.broadcast(Nudge())
        return self._next_nudge_ms

    @property
    def _is_in_office(self) -> bool:
        runtime = self._runtime
        return runtime.lineage.latest.seat_of(runtime.identity.verify_key) is not None

    def _begin(self) -> None:
        if self._is_in_office and self._runtime.lineage.latest.thresholds.t_s == 0:
            self._runtime.halt(
                "this validator cannot recover: with t_s = 0 the others cannot go on without it"
            )
        else:
            self._store(Standing(self.standing.incarnation, recovering=True))

    def _store(self, standing: Standing) -> None:
        self.standing = standing
        self._runtime.store.stage(put(MARKS, STANDING_MARK, standing))

    def _is_forgotten(self, tip: Tip, last_batch: Tip) -> bool:
        known = (self.standing.incarnation, last_batch.number)
        return not self.is_recovering and (tip.incarnation, tip.number) > known

    def _refuse(self, what: str) -> None:
        if not self.is_recovering:
            self._runtime.halt(
                f"this validator's data is older than its peers can prove: it signed {what}, "
                "and has no record of that. Start it in recovery mode, so that it cannot "
                "contradict itself"
            )
