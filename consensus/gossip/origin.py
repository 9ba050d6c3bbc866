"""Makes and numbers this validator's own batches, and follows each until it commits.

After a recovery, batches of two incarnations may compete for a number. The payload that lost is
then batched again. Empty batches make blocks on an idle chain, for applications that need time to
pass and for a peer that is recovering.
"""

import math

from consensus.chain.batch import NO_DIGEST, Batch, Tip
from consensus.chain.manifest import Manifest
from consensus.gossip.acknowledgements import Certificates
from consensus.gossip.pool import Pool
from consensus.limits import MAX_PAYLOAD_BYTES, NUDGE_DELTAS
from consensus.runtime import Runtime
from consensus.validators.committee import NO_SEAT


class Origin:
    def __init__(
        self,
        runtime: Runtime,
        pool: Pool,
        certificates: Certificates,
        incarnation: int,
        empty_batch_interval_ms: int | None,
    ) -> None:
        self._runtime = runtime
        self._pool = pool
        self._certificates = certificates
        self._empty_batch_interval_ms = empty_batch_interval_ms
        self._last_block_ms = runtime.now.monotonic_ms
        self._next_nudge_ms = -math.inf
        self.begin_incarnation(incarnation)

    def begin_incarnation(self, incarnation: int) -> None:
        self.incarnation = incarnation
        held = (entry.batch for entry in self._pool.acknowledged(self._runtime.me))
        self._made = [batch.tip for batch in held if batch.incarnation == incarnation][-1:]
        self._accepted_number = self._committed.number

    def enter_epoch(self) -> None:
        """Forget the last batch made, if the new committee gives this validator another seat."""
        if self._made and self._made[0].origin != self._runtime.me:
            self._made, self._accepted_number = [], 0
        self._accepted_number = max(self._accepted_number, self._committed.number)

    @property
    def last(self) -> Tip:
        """The tip that this validator's next batch will name as its predecessor."""
        return max([self._committed, *self._made], key=lambda tip: tip.number)

    @property
    def undecided(self) -> int:
        return self.last.number - self._committed.number + len(self._pool.displaced)

    @property
    def can_submit(self) -> bool:
        return self._has_room and not self._pool.displaced

    def pending(self) -> list[bytes]:
        held = (entry.batch for entry in self._pool.acknowledged(self._runtime.me))
        return [batch.payload for batch in (*self._pool.displaced, *held) if batch.payload]

    def submit(self, payload: bytes) -> None:
        if len(payload) > MAX_PAYLOAD_BYTES:
            raise ValueError(f"a payload of {len(payload)} bytes is over {MAX_PAYLOAD_BYTES}")
        if not self.can_submit:
            raise ValueError("no batch can be submitted now")
        self._publish(payload)

    def nudge(self) -> float | None:
        """Make an empty batch if the chain is idle. If that is too soon, return when it is not."""
        if self._is_idle and self._runtime.has_come(self._next_nudge_ms):
            self._next_nudge_ms = self._runtime.after(NUDGE_DELTAS)
            self._publish(b"")
        return self._next_nudge_ms if self._is_idle else None

    def commit(self, manifest: Manifest) -> None:
        self._last_block_ms = self._runtime.now.monotonic_ms
        self._accept(self._tip_in(manifest))

    def make_due_batches(self) -> None:
        while self._pool.displaced and self._has_room:
            self._publish(self._pool.take_displaced().payload)
        due_ms = self._empty_batch_due_ms()
        if due_ms is not None and self._runtime.has_come(due_ms):
            self._publish(b"")

    def poll(self) -> float | None:
        """Report newly certified batches, and return when an empty one is due."""
        if best := self._certificates.best.get(self._runtime.me):
            self._accept(best.tip)
        return self._empty_batch_due_ms()

    @property
    def _committed(self) -> Tip:
        return self._tip_in(self._certificates.committed)

    def _tip_in(self, manifest: Manifest) -> Tip:
        me = self._runtime.me
        return Tip(me, 0, 0, NO_DIGEST) if me == NO_SEAT else manifest.tips[me]

    @property
    def _has_room(self) -> bool:
        return self._runtime.may_vote and self.last.number < self._pool.window_end(self._runtime.me)

    @property
    def _is_idle(self) -> bool:
        return self.can_submit and not self.undecided

    def _empty_batch_due_ms(self) -> float | None:
        is_block_coming = bool(self._certificates.best)
        if self._empty_batch_interval_ms is None or is_block_coming or not self._is_idle:
            return None
        return self._last_block_ms + self._empty_batch_interval_ms

    def _publish(self, payload: bytes) -> None:
        assert self._has_room  # it may sign, and the number is within its window
        last = self.last
        batch = Batch(self._runtime.me, self.incarnation, last.number + 1, last.digest, payload)
        self._made = [batch.tip]
        self._pool.publish(batch)

    def _accept(self, certified: Tip) -> None:
        """Report a certified batch as accepted, with its predecessors, which it covers too."""
        accepted: list[Batch] = []
        digest = certified.digest
        for number in range(certified.number, self._accepted_number, -1):
            if (entry := self._pool.find(certified.origin, number, digest)) is None:
                break
            accepted.append(entry.batch)
            digest = entry.batch.previous
        self._accepted_number = max(self._accepted_number, certified.number)
        self._runtime.step.accepted += [b.payload_hash for b in reversed(accepted) if b.payload]
