"""Serves a development chain, and takes up its application's code anew each time that is saved.

The node runs in this process, so a reload starts only the application's process again.
"""

import asyncio
import logging
import signal
from contextlib import ExitStack, suppress
from typing import Protocol

import uvloop

from app.errors import ApplicationError
from ledger.client.asynchronous import AsyncClient
from ledger.dev.chain import DevChain
from ledger.dev.rerun import STOP_TIMEOUT_S, Rerun, rerun
from ledger.dev.sources import Sources
from ledger.errors import UnavailableError
from ledger.home.config import Config
from ledger.models import Block, Receipt
from ledger.node.api.live_config import LiveConfig
from ledger.node.core.mempool import refusals
from ledger.node.wiring import run_node
from ledger.util.logs import configure_logging
from ledger.wallet.testnet import announce_testnet

_READY_POLL_S = 0.02


class Console(Protocol):
    def live(self, config: Config, done: Rerun | None) -> None:
        """The node serves the code as it was last saved. `done` is None for a new chain."""

    def executed(self, block: Block) -> None: ...

    def refused(self, tx: bytes, receipt: Receipt) -> None: ...

    def broken(self, error: ApplicationError, *, is_serving: bool) -> None: ...

    def unwatched(self, reason: str) -> None:
        """The application's files cannot be found, so no save will be noticed."""


def develop(chain: DevChain, console: Console) -> None:
    """Run the chain and reload it on each save, until Ctrl-C, SIGTERM or SIGHUP."""
    configure_logging("error", "text")
    refusals.addHandler(_Refusals(console))
    refusals.setLevel(logging.DEBUG)
    refusals.propagate = False
    try:
        uvloop.run(_Session(chain, console).run())
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


class _Refusals(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        self._console.refused(vars(record)["tx"], vars(record)["receipt"])


class _Session:
    def __init__(self, chain: DevChain, console: Console) -> None:
        self._chain = chain
        self._console = console
        self._sources = Sources(chain.app)
        self._tasks = asyncio.TaskGroup()
        self._announcement = ExitStack()
        self._loading: asyncio.Task[None] | None = None
        self._node: tuple[asyncio.Task[None], asyncio.Event] | None = None
        self._shown_height: int | None = None

    async def run(self) -> None:
        ending = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, ending.set)
        with self._announcement:
            async with self._tasks:
                watching = self._tasks.create_task(self._sources.watch(self._reload))
                self._reload()
                await ending.wait()
                await _cancel(watching)
                await _cancel(self._loading)
                await self._stop_node()

    def _reload(self) -> None:
        self._loading = self._tasks.create_task(self._load(overtaken=self._loading))

    async def _load(self, overtaken: asyncio.Task[None] | None) -> None:
        await _cancel(overtaken)
        if self._sources.obstacle:
            self._console.unwatched(self._sources.obstacle)
        chain, is_new = self._chain, not self._chain.exists
        if is_new:  # at the start, or because the chain's folder was deleted
            await self._stop_node()
        try:
            chain.prepare()
            config = chain.load_config()
            done = None if is_new else await rerun(chain.home, config, self._stop_node)
        except ApplicationError as error:
            self._sources.unload()
            self._console.broken(error, is_serving=bool(self._node and not self._node[0].done()))
            return
        if self._shown_height is None:
            self._announcement.enter_context(announce_testnet(chain.directory, [config.api_url]))
        if self._shown_height is None or is_new:
            self._shown_height = done.height if done else 0
        stop = asyncio.Event()
        self._node = self._tasks.create_task(self._serve(config, done, stop)), stop

    async def _serve(self, config: Config, done: Rerun | None, stop: asyncio.Event) -> None:
        showing = self._tasks.create_task(self._show(config, done))
        try:
            home, live = self._chain.home, LiveConfig(config)
            await run_node(home, live, stop, recover=False, stop_timeout_s=STOP_TIMEOUT_S)
        except ApplicationError as error:
            self._console.broken(error, is_serving=False)
        finally:
            await _cancel(showing)

    async def _show(self, config: Config, done: Rerun | None) -> None:
        async with AsyncClient(config.api_url) as client:
            while not await _is_ready(client):
                await asyncio.sleep(_READY_POLL_S)
            self._console.live(config, done)
            while True:
                with suppress(UnavailableError):  # the application is busy, or in an endless loop
                    async for block in client.events((self._shown_height or 0) + 1):
                        self._shown_height = block.height
                        self._console.executed(block)

    async def _stop_node(self) -> None:
        if self._node:
            serving, stop = self._node
            stop.set()
            await asyncio.wait([serving])


async def _is_ready(client: AsyncClient) -> bool:
    with suppress(UnavailableError):
        return (await client.status()).ready
    return False


async def _cancel(task: asyncio.Task[None] | None) -> None:
    """Cancel a task and await its end, even if cancelled too: it may hold the chain's lock."""
    if task:
        task.cancel()
        try:
            await asyncio.wait([task])
        finally:
            await asyncio.wait([task])
