"""Finishes snapshots and prunes old blocks, in small steps between blocks."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from app.errors import ApplicationUnavailableError
from consensus.chain.archive import Archive
from ledger.executor.client import ExecutorClient
from ledger.executor.messages import Prune
from ledger.home.config import StorageConfig
from ledger.node.core.dispatcher import Dispatcher
from storage.database.tables import Tables

ROUND_INTERVAL_S = 1


class Housekeeping:
    def __init__(
        self,
        config: StorageConfig,
        store: Tables,
        archive: Archive,
        executor: ExecutorClient,
        dispatcher: Dispatcher,
    ) -> None:
        self._config = config
        self._store = store
        self._archive = archive
        self._executor = executor
        self._dispatcher = dispatcher

    async def run(self) -> None:
        with ThreadPoolExecutor(1, "pruning") as thread:
            while self._config.keep_blocks or self._config.snapshot_interval:
                await asyncio.sleep(ROUND_INTERVAL_S)
                with suppress(ApplicationUnavailableError):  # the dispatcher reports it
                    await self._round(thread)

    async def _round(self, thread: ThreadPoolExecutor) -> None:
        keep = self._config.keep_blocks
        wanted = self._dispatcher.header.height - keep + 1 if keep else 0
        request = Prune(wanted, self._archive.first_height)
        while not (pruned := await self._executor.call(request)).done:
            pass
        loop = asyncio.get_running_loop()
        while await loop.run_in_executor(thread, self._prune_some, pruned.needed_from):
            pass

    def _prune_some(self, before_height: int) -> bool:
        if writes := self._archive.prune(before_height):
            self._store.write(writes)
        return bool(writes)
