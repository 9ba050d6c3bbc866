"""Feeds stored blocks to the application in order, and passes on their outcomes.

It reads from the archive at its own pace, so consensus never waits for it.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial

from app.abci.records import BlockReport
from app.errors import ApplicationUnavailableError
from consensus.chain.archive import Archive
from consensus.chain.decision import CommittedBlock
from consensus.chain.header import Header
from ledger.errors import LedgerError
from ledger.executor.client import ExecutorClient
from ledger.executor.messages import Execute, Flush, GetOutcome, Open, Outcome
from ledger.formats.genesis import Genesis
from ledger.formats.versions import ReleaseTooOldError, require_runnable
from ledger.models import NodeState, ValidatorMismatch
from ledger.node.core.mempool import Mempool
from ledger.node.core.metrics import Metrics
from ledger.node.core.role import Role
from ledger.node.core.views import validator_mismatch
from ledger.util.signal import Signal
from ledger.util.threads import in_thread

FLUSH_AFTER_IDLE_S = 2
REOPEN_AFTER_S = 0.5
MAX_BATCHES_READ_ON_LOOP = 6

log = logging.getLogger(__name__)


class Dispatcher:
    def __init__(
        self,
        genesis: Genesis,
        archive: Archive,
        role: Role,
        mempool: Mempool,
        executor: ExecutorClient,
        progress: Signal,
        metrics: Metrics,
    ) -> None:
        self._archive = archive
        self._role = role
        self._mempool = mempool
        self._executor = executor
        self._progress = progress
        self._metrics = metrics
        #: The header of the last block executed.
        self.header = Header(
            archive.genesis_height, genesis.hash, genesis.time_ms, b"", b"", b"", b""
        )
        #: The latest outcome, kept so that announcing its block never waits behind the next.
        self.outcome: Outcome | None = None
        self.validator_mismatch: ValidatorMismatch | None = None
        #: Why the application cannot answer for the state right now, if so.
        self.obstacle: tuple[NodeState, str] | None = ("starting", "opening the application")
        #: Clients may have seen any block up to here before a crash that lost its receipts.
        self._stored_height = archive.complete_height
        self._replayed = asyncio.Event()

    async def run(self) -> None:
        while True:
            try:
                await self._follow()
            except ApplicationUnavailableError as error:
                obstacle: tuple[NodeState, str] = ("stalled", f"not executing: {error}")
                if obstacle != self.obstacle:
                    log.warning("%s", obstacle[1])
                self.obstacle = obstacle
                await asyncio.sleep(REOPEN_AFTER_S)
            except ReleaseTooOldError as error:  # ordering needs no execution, so voting goes on
                self.obstacle = ("stalled", f"not executing: {error}")
                log.error("not executing: %s", error)
                await asyncio.Event().wait()

    async def after_replay(self, job: Callable[[], Awaitable[None]]) -> None:
        """Run a job that must see the receipts of every block that an earlier run executed."""
        await self._replayed.wait()
        await job()

    async def _follow(self) -> None:
        committees = self._archive.lineage.committees
        epochs = tuple((each.first_height, each.versions) for each in committees)
        opened = await self._executor.call(Open(epochs))
        log.info("the application is at height %d", opened.header.height)
        self._mempool.rewrites_batches = opened.rewrites_batches
        self._executor.calls_back = opened.calls_back
        self.header = opened.header
        self._compare_validators(opened.report)
        # Give the role its last header again, so that it finds out if that one was wrong.
        seen_height = min(self._role.executed_height, opened.header.height)
        height = max(self._archive.genesis_height, seen_height)
        while True:
            if height > min(self.header.height, self._role.executable_height):
                self._note_replay(max(opened.recorded_height, self._stored_height))
            while not await self._progress.until(
                partial(self._can_run, height), FLUSH_AFTER_IDLE_S
            ):
                await self._executor.call(Flush())
            await self._run(height)
            self._progress.notify()
            height += 1

    def _note_replay(self, last_height: int) -> None:
        """Reads wait for the replay, so that no client sees the state go back."""
        if self.header.height < last_height:
            self.obstacle = ("starting", f"replaying block {self.header.height} of {last_height}")
        else:
            self.obstacle = None
            self._replayed.set()

    def _compare_validators(self, report: BlockReport | None) -> None:
        mismatch = validator_mismatch(self._archive.committee_at(self.header.height + 1), report)
        if mismatch and mismatch != self.validator_mismatch:
            log.warning("the validator sets differ: %s", mismatch.describe())
        self.validator_mismatch = mismatch

    def _can_run(self, height: int) -> bool:
        return height <= self._role.executable_height and not self._role.halted

    async def _run(self, height: int) -> None:
        is_news = height > self._role.executed_height
        block = await self._block(height)
        if height <= self.header.height:
            outcome = await self._stored_outcome(height)
        elif block:
            outcome = await self._execute(block, is_replay=not is_news)
        else:
            raise _pruned(height)
        if block and is_news:
            await self._mempool.settle_block(block, outcome, self._role.index)
            self._role.count_results(block, outcome)
        self._role.executed(outcome.header)

    async def _block(self, height: int) -> CommittedBlock | None:
        """Read a block in a thread, unless it is small and has just been written."""
        read = partial(self._archive.block, height)
        is_small = len(self._archive.batch_keys(height) or ()) <= MAX_BATCHES_READ_ON_LOOP
        is_latest = height == self._role.executable_height
        return read() if is_small and is_latest else await in_thread(read)

    async def _execute(self, block: CommittedBlock, *, is_replay: bool) -> Outcome:
        request = execute_request(self._archive, block)
        is_last = block.height >= self._role.executable_height
        async with self._mempool.committing(is_last=is_last, is_replay=is_replay) as pending:
            request.pending = pending
            with self._metrics.execution_seconds.time():
                outcome = await self._executor.call(request)
        self.header, self.outcome = outcome.header, outcome
        self._compare_validators(outcome.report)
        self._metrics.count_block(block.path, len(outcome.results))
        log.debug("executed block %d: %d txs, %s", block.height, len(outcome.results), block.path)
        return outcome

    async def _stored_outcome(self, height: int) -> Outcome:
        outcome = await self._executor.call(GetOutcome(height))
        if outcome is None:
            raise _pruned(height)
        return outcome


def stored_block(archive: Archive, height: int) -> CommittedBlock:
    block = archive.block(height)
    if block is None:
        raise _pruned(height)
    return block


def execute_request(archive: Archive, block: CommittedBlock) -> Execute:
    """Raises `ReleaseTooOldError` for a block under rules that this release does not have."""
    lineage = archive.lineage
    committee = lineage.at(block.height)
    require_runnable(committee)
    return Execute(
        height=block.height,
        hash=block.hash,
        time_ms=block.time_ms,
        origins=[batch.origin for batch in block.batches],
        validators_hash=committee.validators_hash,
        validators=tuple(filter(None, committee.verify_keys)),
        versions=committee.versions,
        next_versions=lineage.at(block.height + 1).versions,
        pending=None,
        payloads=[batch.payload for batch in block.batches],
    )


def _pruned(height: int) -> LedgerError:
    return LedgerError(
        f"this node needs block {height} to go on, but has pruned it. "
        "Run `ledger join` to take the state from a snapshot."
    )
