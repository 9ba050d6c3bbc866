"""A node with no vote. It takes blocks from its upstreams, checks every certificate, executes the
blocks itself, and halts if its result is not the one that the validators certified.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from itertools import cycle

from consensus.chain.archive import Archive
from consensus.chain.decision import CommittedBlock, InvalidBlockError
from consensus.chain.header import Header, divergence
from ledger.client.upstream import Upstream, UpstreamError, upstream_session
from ledger.executor.client import ExecutorClient
from ledger.executor.messages import Outcome
from ledger.formats.feed import MAX_PAGE_BLOCKS, FeedItem, max_page_bytes
from ledger.formats.versions import ReleaseTooOldError
from ledger.home.config import ObserverConfig
from ledger.models import NodeState
from ledger.node.core.mempool import Mempool
from ledger.node.core.role import RoleStatus
from ledger.node.observer.epochs import store_epochs
from ledger.node.observer.forwarder import Forwarder
from ledger.util.signal import Signal
from ledger.util.threads import in_thread
from storage.database.tables import Tables

RETRY_AFTER_S = 0.5
#: An upstream is left after this many pages, so that one that drips blocks cannot hold us back.
PAGES_PER_UPSTREAM = 64

log = logging.getLogger(__name__)


class Observer:
    name = None
    index = None
    refusal = None
    dispute = None

    def __init__(
        self,
        config: ObserverConfig,
        store: Tables,
        archive: Archive,
        mempool: Mempool,
        executor: ExecutorClient,
        progress: Signal,
    ) -> None:
        self._config = config
        self._store = store
        self._archive = archive
        self._mempool = mempool
        self._executor = executor
        self._progress = progress
        self._state: tuple[NodeState, str] = ("starting", "contacting its upstreams")
        self._problems: dict[str, UpstreamError] = {}
        self.executable_height = self.executed_height = self._last_certified_height()
        self.halted: str | None = None

    @property
    def network_height(self) -> int:
        return self.executable_height

    def status(self) -> RoleStatus:
        return RoleStatus(*self._state, [], role="observer")

    def count_results(self, block: CommittedBlock, outcome: Outcome) -> None:
        """An observer acknowledges no batches, so it has nobody to slow."""

    def executed(self, header: Header) -> None:
        self.executed_height = max(self.executed_height, header.height)
        certified = self._archive.certified_header(header.height)
        if certified and certified.header != header:
            self._halt(divergence(header, certified.header))

    def go_on_from_store(self, executed_height: int) -> None:
        """Take up following again, after a replica has written to the store."""
        self.executable_height = self._last_certified_height()
        self.executed_height = executed_height

    async def run(self) -> None:
        async with self.forwarding(lambda: True) as upstreams:
            await self.follow(upstreams)

    @asynccontextmanager
    async def forwarding(self, is_wanted: Callable[[], bool]) -> AsyncIterator[list[Upstream]]:
        async with upstream_session() as session, asyncio.TaskGroup() as group:
            upstreams = [
                Upstream(session, url, self._config.token) for url in self._config.upstreams
            ]
            forwarder = Forwarder(upstreams, self._mempool, self._executor)
            group.create_task(forwarder.forward(is_wanted))
            group.create_task(forwarder.follow_up())
            yield upstreams

    async def follow(self, upstreams: Sequence[Upstream]) -> None:
        for upstream in cycle(upstreams):
            try:
                await self._follow(upstream)
            except UpstreamError as error:
                self._note_problem(upstream, error)
                await asyncio.sleep(RETRY_AFTER_S)
            except ReleaseTooOldError as error:
                self._halt(str(error))
                return

    def _halt(self, reason: str) -> None:
        self.halted = reason
        log.error("halted: %s", reason)

    def _last_certified_height(self) -> int:
        """A block counts once its header is here too, so that executing it is always checked."""
        archive, height = self._archive, self._archive.complete_height
        while height >= archive.first_height - 1 and not archive.certified_header(height):
            height -= 1
        return height

    async def _follow(self, upstream: Upstream) -> None:
        for _ in range(PAGES_PER_UPSTREAM):
            origins = len(self._archive.lineage.latest.holders)
            page = await upstream.feed(self.executable_height + 1, max_page_bytes(origins))
            try:
                await self._take(upstream, page.items)
            except InvalidBlockError as error:
                raise UpstreamError(upstream.url, f"it sent an invalid block: {error}") from None
            if not page.items and not (status := await upstream.status()).ready:
                raise UpstreamError(upstream.url, f"it is {status.state}: {status.waiting_for}")
            self._problems.pop(upstream.url, None)
            if len(page.items) == MAX_PAGE_BLOCKS:
                self._state = ("behind", f"catching up from {upstream.url}")
            else:
                self._state = ("idle", f"the next block from {upstream.url}")
            if not page.items:
                await asyncio.sleep(RETRY_AFTER_S)
                return

    async def _take(self, upstream: Upstream, items: Sequence[FeedItem]) -> None:
        for item in items[:MAX_PAGE_BLOCKS]:
            height = self.executable_height + 1
            is_genesis = height == self._archive.genesis_height
            if item.header.header.height != height or (item.block is None) != is_genesis:
                raise InvalidBlockError(f"it is not block {height}, which was asked for")
            ends_epoch = item.block and item.block.decision.manifest.change
            if ends_epoch and self._archive.lineage.latest.first_height <= height:
                await store_epochs(upstream, self._archive, self._store)
            await in_thread(partial(self._check_and_store, item))
            self.executable_height = height
            self._progress.notify()

    def _check_and_store(self, item: FeedItem) -> None:
        writes = self._archive.add_certified_header(item.header)
        if item.block and item.block.height > self._archive.complete_height:
            writes += self._archive.append_block(item.block)
        self._store.write(writes)

    def _note_problem(self, upstream: Upstream, error: UpstreamError) -> None:
        if str(self._problems.get(upstream.url)) != str(error):
            log.warning("cannot follow %s", error)
        self._problems[upstream.url] = error
        if len(self._problems) < len(set(self._config.upstreams)):
            return
        if any(problem.status == 410 for problem in self._problems.values()):
            advice = (
                "its upstreams have pruned the blocks that it lacks: stop it, run `ledger join`"
            )
            self._state = ("behind", advice)
        else:
            self._state = ("short_of_peers", f"no upstream serves; {error}")
