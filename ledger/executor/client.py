"""The node's end of the application process: starts it, sends requests and matches replies."""

import asyncio
import socket
import sys
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import cache
from typing import Any, get_args

import msgspec

from app.errors import ApplicationError, ApplicationUnavailableError
from ledger.executor.messages import FRAME, Failure, Reply, Request, Setup, frame

#: How long the application gets to write out its state when the node stops.
STOP_TIMEOUT_S = 30
_READ_BUFFER_BYTES = 4 * 1024 * 1024


class ExecutorClient:
    def __init__(
        self,
        process: asyncio.subprocess.Process,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
    ) -> None:
        self._process = process
        self._reader = reader
        self._writer = writer
        self._awaited: deque[tuple[type, asyncio.Future[Any]]] = deque()

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def backlog(self) -> int:
        return len(self._awaited)

    def call(self, request: Request[Reply]) -> asyncio.Future[Reply]:
        reply: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self._awaited.append((type(request), reply))
        if not self._writer.is_closing():  # otherwise `run` is about to end the node
            self._writer.write(frame(request))
        return reply

    async def run(self) -> None:
        """Hand out replies. Raises once the process has failed, which ends the node."""
        while True:
            try:
                size, failed = FRAME.unpack(await self._reader.readexactly(FRAME.size))
                body = await self._reader.readexactly(size)
            except (asyncio.IncompleteReadError, ConnectionError):
                status = await self._process.wait()
                cause = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
                raise ApplicationError(f"the application process {cause}") from None
            error = _survivable(msgspec.msgpack.decode(body, type=Failure)) if failed else None
            request_type, reply = self._awaited.popleft()
            if reply.cancelled():
                continue
            if error:
                reply.set_exception(error)
            else:
                reply.set_result(_reply_decoder(request_type).decode(body))


@asynccontextmanager
async def start_executor(setup: Setup) -> AsyncIterator[ExecutorClient]:
    """The process ends when its socket closes, so it never outlives the node."""
    ours, theirs = socket.socketpair()
    with theirs:
        # -P keeps the working folder, which may hold a user's own `app.py`, off the import path.
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "ledger.executor.process", str(theirs.fileno())),
            stdin=asyncio.subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
        )
    reader, writer = await asyncio.open_connection(sock=ours, limit=_READ_BUFFER_BYTES)
    writer.write(frame(setup))
    try:
        yield ExecutorClient(process, reader, writer)
    finally:
        writer.transport.abort()
        try:
            await asyncio.wait_for(process.wait(), STOP_TIMEOUT_S)
        except TimeoutError:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()


def _survivable(failure: Failure) -> Exception:
    if failure.may_come_back:
        return ApplicationUnavailableError(failure.message)
    raise ApplicationError(failure.message)


@cache
def _reply_decoder(request_type: Any) -> msgspec.msgpack.Decoder[Any]:
    (reply_type,) = get_args(request_type.__orig_bases__[0])
    return msgspec.msgpack.Decoder(reply_type)
