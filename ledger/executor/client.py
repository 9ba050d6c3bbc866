"""The node's end of the application process: starts it, and routes requests to it.

The node's own requests and its clients' reads have a channel each, so that blocks never queue
behind reads. A read that the process will not run between blocks goes to a reader: see `readers`.
"""

import asyncio
import logging
import signal
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any, cast

from app.errors import ApplicationError, ApplicationUnavailableError
from app.interface import OK, TxResult
from ledger.executor.channel import Channel, DeferredError, OverrunError
from ledger.executor.messages import (
    AnyQuery,
    ApplicationRead,
    CheckTx,
    CheckTxs,
    FindSucceeded,
    Fork,
    Forked,
    Reply,
    Request,
    Setup,
    Verdicts,
)
from ledger.executor.readers import ReaderLostError, Readers
from ledger.primitives.codes import Code

#: How long the application gets to write out its state when the node stops.
STOP_TIMEOUT_S = 30
_RETRY_S = 0.5

log = logging.getLogger(__name__)


class ExecutorClient:
    _process: asyncio.subprocess.Process
    _blocks: Channel
    _reads: Channel
    #: Carries nothing but the sockets for new readers.
    _sockets: socket.socket

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        #: As `Opened` reports it. No query is sent before the application is open.
        self.calls_back = False
        self.readers = Readers(self._fork, setup.time_limit_s)

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def time_limit_s(self) -> float:
        return self._setup.time_limit_s

    async def call(self, request: Request[Reply]) -> Reply:
        """Send one of the node's own requests, which go ahead of clients' reads."""
        try:
            return await self._blocks.ask(request)
        except OverrunError:
            assert isinstance(request, CheckTxs)
            return cast(Reply, await self._check_apart(request))

    def read(self, request: Request[Reply]) -> asyncio.Future[Reply]:
        """Send a client's read. If it raises `DeferredError`, send it again to `readers`."""
        return (self._blocks if self.may_call_back(request) else self._reads).ask(request)

    def may_call_back(self, request: Request[Reply]) -> bool:
        """Whether the application may read from this node before it answers.

        Such a request goes with the node's own, since a read behind it would wait for ever.
        """
        return self.calls_back and isinstance(request, AnyQuery)

    async def run(self) -> None:
        """Pass replies to their requests. Raises if the process fails, which ends the node."""
        while True:
            status = await self._until_exit()
            if status != -signal.SIGALRM:
                cause = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
                raise ApplicationError(f"the application process {cause}")
            await self._restart()

    async def start(self) -> None:
        """Start the process, which ends when its sockets close."""
        ours, theirs = zip(*(socket.socketpair() for _ in range(3)), strict=True)
        descriptors = [link.detach() for link in theirs]
        try:
            # -P keeps the working folder, which may hold a user's own `app.py`, off the path.
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "ledger.executor.process", *map(str, descriptors)),
                stdin=asyncio.subprocess.DEVNULL,
                pass_fds=descriptors,
            )
        finally:
            for descriptor in descriptors:
                socket.close(descriptor)
        blocks, reads = await Channel.open(ours[0]), await Channel.open(ours[1])
        blocks.tell(self._setup)
        self._blocks, self._reads, self._sockets = blocks, reads, ours[2]

    async def stop(self, timeout_s: float) -> None:
        self._hang_up()
        try:
            await asyncio.wait_for(self._process.wait(), timeout_s)
        except TimeoutError:
            with suppress(ProcessLookupError):
                self._process.kill()
            await self._process.wait()

    def _hang_up(self) -> None:
        self.readers.close()
        for link in (self._blocks, self._reads, self._sockets):
            link.close()

    async def _until_exit(self) -> int:
        async def receive_all(channel: Channel) -> None:
            while await channel.receive():
                pass

        both = [asyncio.create_task(receive_all(each)) for each in (self._blocks, self._reads)]
        ended = asyncio.gather(*both)
        watched: list[asyncio.Future[Any]] = [ended, self.readers.failure]
        try:
            done, _ = await asyncio.wait(watched, return_when=asyncio.FIRST_COMPLETED)
            for each in done:
                each.result()
        finally:
            for task in both:
                task.cancel()
            await asyncio.gather(ended, return_exceptions=True)
        return await self._process.wait()

    async def _restart(self) -> None:
        """Replace a process that its time limit has ended, and fail the request that overran."""
        cause = f"a check or query could not be stopped after {self.time_limit_s:g} s"
        log.error("%s; starting the application again", cause)
        blocks, reads = self._blocks, self._reads
        if isinstance(blocks.oldest, CheckTxs):
            blocks.fail_oldest(OverrunError())
        elif isinstance(reads.oldest, ApplicationRead):
            reads.fail_oldest(OverrunError())
        self._hang_up()
        await self.start()
        for channel in (blocks, reads):
            while channel.oldest is not None:
                channel.fail_oldest(ApplicationUnavailableError(f"restarting, as {cause}"))

    async def _fork(self, link: socket.socket) -> Forked:
        try:
            socket.send_fds(self._sockets, [b"."], [link.fileno()])
        except OSError as error:
            raise ApplicationUnavailableError(f"cannot start a reader: {error}") from None
        return await self._reads.ask(Fork())

    async def _check_apart(self, request: CheckTxs) -> Verdicts:
        """Check the transactions one at a time, so that a slow one fails alone."""
        succeeded = await self._read_with_retries(FindSucceeded(request.hashes))
        refused = {}
        for position, tx in enumerate(request.txs):
            try:
                result = OK if position in succeeded else await self._read_with_retries(CheckTx(tx))
            except OverrunError:
                cause = f"its check took more than this node's limit of {self.time_limit_s:g} s"
                result = TxResult(Code.OVER_LIMIT.value, cause)
            except ReaderLostError as error:
                result = TxResult(Code.CRASHED.value, str(error))
            if result.code:
                refused[position] = result
        return Verdicts(refused, succeeded)

    async def _read_with_retries(self, request: Request[Reply]) -> Reply:
        """Retry through a restart here. The mempool's own retry would overrun all over again."""
        while True:
            try:
                try:
                    return await self.read(request)
                except DeferredError as deferred:
                    return await self.readers.ask(request, deferred.height)
            except ApplicationUnavailableError:
                await asyncio.sleep(_RETRY_S)


@asynccontextmanager
async def start_executor(
    setup: Setup, stop_timeout_s: float = STOP_TIMEOUT_S
) -> AsyncIterator[ExecutorClient]:
    executor = ExecutorClient(setup)
    await executor.start()
    try:
        yield executor
    finally:
        await executor.stop(stop_timeout_s)
