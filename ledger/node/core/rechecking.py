"""The mempool for an ABCI application, whose checks build on one another until the next Commit.

As in CometBFT, pending transactions are rechecked after a commit, before any new one is checked. A
transaction leaves when it is executed or fails a recheck. If PrepareProposal omits it, or a block
leaves out its batch, it goes into a later batch. This validator has one batch in flight at a time,
because PrepareProposal and ProcessProposal see only the committed state.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from hashlib import sha256

from consensus.chain.decision import CommittedBlock
from ledger.executor.client import ExecutorClient
from ledger.executor.messages import Outcome, TxRecord
from ledger.formats.payload import MAX_BATCH_TXS
from ledger.models import Receipt
from ledger.node.core.mempool import Mempool
from ledger.node.core.metrics import Metrics
from ledger.node.core.pending import Pending, TxStage
from ledger.node.core.views import refused_receipt

#: A transaction that passes its rechecks is dropped once the application has excluded it this long.
MAX_EXCLUDED_S = 600
#: It is also dropped once the application has rejected this many batches that held nothing else.
MAX_REJECTIONS_ALONE = 3
#: Blocks executed back to back share one recheck. New transactions wait about this long for it.
MAX_PAUSE_S = 1


@dataclass
class _Exclusion:
    since_s: float = field(default_factory=time.monotonic)
    rejections_alone: int = 0


class RecheckingMempool(Mempool):
    def __init__(
        self, executor: ExecutorClient, metrics: Metrics, max_txs: int, max_bytes: int
    ) -> None:
        super().__init__(executor, metrics, max_txs, max_bytes)
        #: Held for a check, for preparing a batch, and from a block until the recheck after it.
        self._check_state = asyncio.Lock()
        self._paused_s: float | None = None
        self._rechecked = asyncio.Event()
        self._rechecked.set()
        #: What PrepareProposal omitted. It is offered again after a new block or transaction.
        self._omitted: list[Pending] = []
        self._excluded: dict[bytes, _Exclusion] = {}

    @property
    def unbatched(self) -> int:
        return 0 if self._batches else len(self._checked)

    async def until_rechecked(self) -> None:
        await self._rechecked.wait()

    @asynccontextmanager
    async def committing(
        self, *, is_last: bool, is_replay: bool
    ) -> AsyncIterator[list[bytes] | None]:
        if self._paused_s is None:
            await self._check_state.acquire()
            self._paused_s = time.monotonic()
        is_due = is_last or (not is_replay and time.monotonic() - self._paused_s > MAX_PAUSE_S)
        pending = None
        if is_due:
            pending = [each.tx for each in self._pending.values() if each.stage >= TxStage.CHECKED]
        elif self._pending:
            self._rechecked.clear()
        try:
            yield pending
        except BaseException:
            self._resume()
            raise
        if is_due:
            self._resume()

    async def take_batch(self) -> bytes | None:
        async with self._check_state:
            payload = None if self._batches else await super().take_batch()
        self.overflowed = False
        return payload

    async def settle_block(
        self, block: CommittedBlock, outcome: Outcome, own_origin: int | None
    ) -> None:
        returned: list[Pending] = []
        for position, batch in enumerate(block.batches):
            if batch.origin != own_origin or batch.payload_hash not in self._batches:
                continue
            if outcome.batch_sizes[position] is not None:
                self._max_batch_txs = MAX_BATCH_TXS
                continue
            entries = self._batches.pop(batch.payload_hash)
            if position in outcome.rejected:
                self._note_rejection(entries)
            returned += entries
        for _ in self._settle_batches(block, outcome, own_origin):
            pass  # a pause here would let the next batch overtake the returned transactions
        self._offer_again(returned)
        if outcome.stale:
            self._drop_stale(outcome)
        self.filled.notify()

    def settle(self, entry: Pending, outcome: Receipt | TxRecord) -> None:
        self._excluded.pop(entry.hash, None)
        super().settle(entry, outcome)

    async def _check(self, entries: list[Pending]) -> None:
        async with self._check_state:
            await super()._check(entries)
        self._offer_again([])

    def _resume(self) -> None:
        self._paused_s = None
        self._rechecked.set()
        self._check_state.release()

    def _drop_stale(self, outcome: Outcome) -> None:
        """Drop the transactions that failed their recheck, unless the recheck was misleading.

        It skips every transaction of the block, even one that failed in another origin's batch and
        is still pending here. Transactions that depend on that one then fail for no good reason.
        """
        if self._pending.keys().isdisjoint(outcome.tx_hash_range(0, len(outcome.results))):
            for tx_hash, result in outcome.stale.items():
                entry = self._pending.get(tx_hash)
                if entry and entry.stage is TxStage.CHECKED:  # a batched one waits for its block
                    self.drop(refused_receipt(tx_hash, result))

    def _rewrite(self, entries: list[Pending], prepared: list[bytes]) -> list[Pending]:
        """Count a missing transaction as rewritten only if a new one has taken its position."""
        kept = set(prepared)
        last_kept = max((at for at, each in enumerate(entries) if each.tx in kept), default=None)
        for position, entry in enumerate(entries):
            if entry.tx in kept:
                continue
            in_its_place = sha256(prepared[position]).digest() if position < len(prepared) else None
            if in_its_place and in_its_place not in self._pending:
                self._drop_rewritten(entry, in_its_place)
                continue
            self._omitted.append(entry)
            if last_kept is None or position < last_kept:  # one at the tail only waits for room
                self._note_exclusion(entry, "left it out of this node's batches")
        return self._adopt(prepared)

    def _note_rejection(self, entries: Sequence[Pending]) -> None:
        """Halve the next batch, so that one bad transaction cannot hold up the others."""
        self._max_batch_txs = max(len(entries) // 2, 1)
        for entry in entries:
            if entry.stage is not TxStage.SETTLED:
                self._note_exclusion(entry, "rejected the batches that held it", len(entries) == 1)

    def _note_exclusion(self, entry: Pending, how: str, is_rejected_alone: bool = False) -> None:
        exclusion = self._excluded.setdefault(entry.hash, _Exclusion())
        exclusion.rejections_alone += is_rejected_alone
        if (
            exclusion.rejections_alone >= MAX_REJECTIONS_ALONE
            or time.monotonic() - exclusion.since_s > MAX_EXCLUDED_S
        ):
            self.drop(Receipt(hash=entry.hash, status="left_out", log=f"the application {how}"))

    def _offer_again(self, returned: Sequence[Pending]) -> None:
        self._requeue([*returned, *(e for e in self._omitted if e.stage is TxStage.CHECKED)])
        self._omitted = []
