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
from typing import Any

from app.errors import ApplicationError, ApplicationUnavailableError
from ledger.executor.channel import Channel, CrashError, OverrunError
from ledger.executor.messages import (
    AnyQuery,
    ApplicationRead,
    CheckTxs,
    Fork,
    Forked,
    Reply,
    Request,
    Setup,
)
from ledger.executor.readers import Readers

#: How long the application gets to write out its state when the node stops.
STOP_TIMEOUT_S = 30

log = logging.getLogger(__name__)


class ExecutorClient:
    _process: asyncio.subprocess.Process
    _blocks: Channel
    _reads: Channel
    #: Carries nothing but the sockets for new readers.
    _sockets: socket.socket

    def __init__(self, setup: Setup, lock: int | None) -> None:
        self._setup = setup
        self._shared_lock = [] if lock is None else [lock]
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
        return await self._blocks.ask(request)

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
            await self._restart(status)

    async def start(self) -> None:
        """Start the process, which ends when its sockets close."""
        ours, theirs = zip(*(socket.socketpair() for _ in range(3)), strict=True)
        descriptors = [link.detach() for link in theirs]
        passed = descriptors + self._shared_lock
        try:
            # -P keeps the working folder, which may hold a user's own `app.py`, off the path.
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "ledger.executor.process", *map(str, passed)),
                stdin=asyncio.subprocess.DEVNULL,
                pass_fds=passed,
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

    async def _restart(self, status: int) -> None:
        """Replace a process that a check or a read has ended, and fail that request."""
        blocks, reads = self._blocks, self._reads
        suspects = [
            each for each in (blocks, reads) if isinstance(each.oldest, CheckTxs | ApplicationRead)
        ]
        error: Exception
        if status == -signal.SIGALRM:
            cause = f"a check or query could not be stopped after {self.time_limit_s:g} s"
            error = OverrunError()
        elif status == -signal.SIGKILL and suspects:
            cause = "the application process was killed in a check or query, perhaps for its memory"
            error = CrashError(cause)
        else:
            cause = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
            raise ApplicationError(f"the application process {cause}")
        log.error("%s; starting the application again", cause)
        if suspects:
            suspects[0].fail_oldest(error)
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


@asynccontextmanager
async def start_executor(
    setup: Setup, stop_timeout_s: float = STOP_TIMEOUT_S, lock: int | None = None
) -> AsyncIterator[ExecutorClient]:
    """Give the descriptor of the home's `lock` if the process is to write to the home's stores."""
    executor = ExecutorClient(setup, lock)
    await executor.start()
    try:
        yield executor
    finally:
        await executor.stop(stop_timeout_s)
