"""Executes a chain's blocks under new code, and makes what comes of that its history.

The blocks stay, with their heights and times. The state, the receipts and the certified headers
are replaced in one step, and the node signs the new headers when it starts.
"""

import asyncio
import shutil
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from consensus.chain.archive import Archive
from consensus.chain.decision import CommittedBlock
from consensus.chain.store import HEADERS, MARKS, SETTLED_HEIGHT_MARK, delete
from ledger.executor.client import ExecutorClient, start_executor
from ledger.executor.history import History
from ledger.executor.messages import Flush, Open, Outcome, Setup, TxRecord
from ledger.executor.setup import executor_setup
from ledger.formats.payload import unpack_txs
from ledger.home.chain_store import open_chain_store
from ledger.home.config import Config
from ledger.home.folder import Home
from ledger.home.replacement import begin_replacement, commit_replacement, settle_replacement
from ledger.models import Receipt
from ledger.node.core.dispatcher import execute_request, stored_block
from ledger.node.core.views import receipt_of

#: Code that is being replaced may be in an endless loop, and has nothing to save.
STOP_TIMEOUT_S = 2
MAX_CHANGES_KEPT = 20

_DRAFT = "rerun"


class ChangedResult(NamedTuple):
    """`after` is None if the application now leaves the transaction out, and likewise `before`."""

    height: int
    tx: bytes
    before: Receipt | None
    after: Receipt | None


@dataclass
class Rerun:
    height: int = 0
    tx_count: int = 0
    change_count: int = 0
    first_changes: list[ChangedResult] = field(default_factory=list)
    state_changed: bool = False


async def rerun(home: Home, config: Config, stop_node: Callable[[], Awaitable[None]]) -> Rerun:
    """Execute the chain again. The node stops only once the new code has accepted the genesis."""
    genesis, draft = home.load_genesis(), home.path / _DRAFT
    setup = replace(
        executor_setup(home, config, genesis),
        app_dir=str(draft / "app"),
        receipts_dir=str(draft / "receipts"),
        log_level="warning",  # each bug's traceback once, not once for each transaction
    )
    shutil.rmtree(draft, ignore_errors=True)
    with ExitStack() as stack:
        async with _executor(setup) as executor:
            await executor.call(Open())
            await stop_node()
            stack.enter_context(home.lock())
            store = stack.enter_context(open_chain_store(home.chain_dir, genesis.hash))
            settle_replacement(home, store)
            old = stack.enter_context(closing(History(home.receipts_dir)))
            done = await _execute_blocks(executor, Archive(genesis.committee(), store), old)
            await executor.call(Flush())
        app_dir, receipts_dir = begin_replacement(home, store)
        (draft / "app").replace(app_dir)
        (draft / "receipts").replace(receipts_dir)
        writes = [delete(HEADERS, key) for key, _ in store.scan(HEADERS)]
        commit_replacement(home, store, [*writes, delete(MARKS, SETTLED_HEIGHT_MARK)], [])
    return done


@asynccontextmanager
async def _executor(setup: Setup) -> AsyncIterator[ExecutorClient]:
    try:
        async with start_executor(setup, STOP_TIMEOUT_S) as executor, asyncio.TaskGroup() as group:
            replies = group.create_task(executor.run())
            yield executor
            replies.cancel()
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


async def _execute_blocks(executor: ExecutorClient, archive: Archive, old: History) -> Rerun:
    """Execute the blocks that the old code finished. The node executes any later ones."""
    done = Rerun(height=old.log.last_height or 0)
    for height in range(1, done.height + 1):
        block, before = stored_block(archive, height), old.outcome(height)
        assert before, "nothing is pruned"
        after = await executor.call(execute_request(archive, block))
        done.tx_count += len(after.results)
        done.state_changed = before.header.app_hash != after.header.app_hash
        if before.header.results_root != after.header.results_root:
            changes = list(_changes(block, before, after))
            done.change_count += len(changes)
            done.first_changes += changes[: MAX_CHANGES_KEPT - len(done.first_changes)]
    return done


def _changes(block: CommittedBlock, before: Outcome, after: Outcome) -> Iterator[ChangedResult]:
    old, new = _receipts(block, before), _receipts(block, after)
    for (tx, was), (_, now) in zip(old, new, strict=True):
        if _result(was) != _result(now):
            yield ChangedResult(block.height, tx, was, now)


def _receipts(block: CommittedBlock, outcome: Outcome) -> Iterator[tuple[bytes, Receipt | None]]:
    results = enumerate(outcome.results)
    for batch, size in zip(block.batches, outcome.batch_sizes, strict=True):
        for tx in unpack_txs(batch.payload):
            if size is None:
                yield tx, None
            else:
                index, result = next(results)
                found = TxRecord(outcome.tx_hash(index), block.height, block.time_ms, index, result)
                yield tx, receipt_of(found)


def _result(receipt: Receipt | None) -> object:
    return receipt and (receipt.code, receipt.log, receipt.data, receipt.events)
