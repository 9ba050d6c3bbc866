"""Finishes snapshots and prunes old blocks, in small steps between blocks."""

import asyncio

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
        while self._config.keep_blocks or self._config.snapshot_interval:
            await asyncio.sleep(ROUND_INTERVAL_S)
            try:
                await self._round()
            except ApplicationUnavailableError:
                continue  # the dispatcher reports it

    async def _round(self) -> None:
        keep = self._config.keep_blocks
        wanted = self._dispatcher.header.height - keep + 1 if keep else 0
        request = Prune(wanted, self._archive.first_height)
        while not (tidied := await self._executor.call(request)).done:
            pass
        while writes := self._archive.prune(tidied.needed_from):
            self._store.write(writes)
            await asyncio.sleep(0)
