"""Finishes snapshots and prunes old blocks, in small steps between blocks."""

import asyncio

from app.errors import ApplicationUnavailableError
from consensus.archive import Archive
from ledger.config import StorageConfig
from ledger.executor.handle import Executor
from ledger.executor.messages import Tidy
from ledger.node.execution import Execution
from storage.tables import Tables

ROUND_INTERVAL_S = 1


class Housekeeping:
    def __init__(
        self,
        config: StorageConfig,
        store: Tables,
        archive: Archive,
        executor: Executor,
        execution: Execution,
    ) -> None:
        self._config = config
        self._store = store
        self._archive = archive
        self._executor = executor
        self._execution = execution

    async def run(self) -> None:
        while self._config.keep_blocks or self._config.snapshot_interval:
            await asyncio.sleep(ROUND_INTERVAL_S)
            try:
                await self._round()
            except ApplicationUnavailableError:
                continue  # execution reports it

    async def _round(self) -> None:
        keep = self._config.keep_blocks
        wanted = self._execution.header.height - keep + 1 if keep else 0
        request = Tidy(wanted, self._archive.first_height)
        while not (tidied := await self._executor.call(request)).done:
            pass
        while writes := self._archive.prune(tidied.needed_from):
            self._store.write(writes)
            await asyncio.sleep(0)
