"""The node's side of readers: forks of the application process that run an author's code for reads.

A reader holds the state of the height at which it was forked, so it sees one whole height while
blocks go on, and it can be ended at any point. It serves one read at a time, until a later height
is wanted or it has been idle for a while.
"""

import asyncio
import socket
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from app.errors import ApplicationError, ApplicationUnavailableError
from ledger.executor.channel import Channel, CrashError, OverrunError
from ledger.executor.messages import Forked, Reply, Request

#: A reader keeps the store from reusing pages, so an idle one is not kept for long.
MAX_IDLE_S = 1
#: Blocks wait during a fork, which takes longer as the heap grows. Forks get this share of time.
FORKING_SHARE = 0.1


@dataclass(eq=False)
class _Reader:
    channel: Channel
    height: int
    expiry: asyncio.TimerHandle | None = None


class Readers:
    """Starts readers as they are needed. The caller limits how many reads run at once."""

    def __init__(
        self, fork: Callable[[socket.socket], Awaitable[Forked]], time_limit_s: float
    ) -> None:
        self._fork = fork
        self._time_limit_s = time_limit_s
        self._all: set[_Reader] = set()
        self._idle: list[_Reader] = []
        self._forking = asyncio.Lock()
        self._next_fork_s = 0.0
        #: Gets a reader's failure that must end the node, such as damage in the store.
        self.failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def ask(self, request: Request[Reply], min_height: int) -> Reply:
        reader = self._take_idle(min_height) or await self._start(min_height)
        started_s, reply = time.monotonic(), reader.channel.ask(request)
        is_answered = False
        try:
            is_answered = await reader.channel.receive() and reader in self._all
        except ApplicationError as error:
            if not self.failure.done():
                self.failure.set_exception(error)
        finally:
            was_dismissed = reader not in self._all
            if not is_answered:
                reply.cancel()
                self._end(reader)
        if is_answered and isinstance(crash := reply.exception(), CrashError):
            self._end(reader)
            raise crash
        if is_answered:
            reader.expiry = asyncio.get_running_loop().call_later(MAX_IDLE_S, self._end, reader)
            self._idle.append(reader)
            return reply.result()
        if was_dismissed or self.failure.done():
            raise ApplicationUnavailableError("the application has stopped")
        if time.monotonic() - started_s >= self._time_limit_s:
            raise OverrunError
        raise CrashError("the process that ran the application's code for it has died")

    def close(self) -> None:
        for reader in list(self._all):
            self._end(reader)

    def _take_idle(self, min_height: int) -> _Reader | None:
        for stale in [reader for reader in self._idle if reader.height < min_height]:
            self._end(stale)
        if not self._idle:
            return None
        reader = self._idle.pop()
        assert reader.expiry
        reader.expiry.cancel()
        return reader

    async def _start(self, min_height: int) -> _Reader:
        async with self._forking:
            await asyncio.sleep(self._next_fork_s - time.monotonic())
            if freed := self._take_idle(min_height):
                return freed
            ours, theirs = socket.socketpair()
            try:
                with theirs:
                    forked = await self._fork(theirs)
            except BaseException:
                ours.close()
                raise
            self._next_fork_s = time.monotonic() + forked.cost_s * (1 / FORKING_SHARE - 1)
        reader = _Reader(await Channel.open(ours), forked.height)
        self._all.add(reader)
        return reader

    def _end(self, reader: _Reader) -> None:
        reader.channel.close()
        self._all.discard(reader)
        if reader in self._idle:
            self._idle.remove(reader)
