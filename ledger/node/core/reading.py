"""Limits how many of clients' reads run at once: in the application process, readers and threads.

Each client queues behind its own reads first, so that others never wait behind many of them.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar
from weakref import WeakValueDictionary

from app.errors import ApplicationUnavailableError
from ledger.errors import RefusedError, UnavailableError
from ledger.executor.channel import CrashError, DeferredError, OverrunError
from ledger.executor.client import ExecutorClient
from ledger.executor.messages import Reply, Request
from ledger.node.net.fairness import Quota, current_client, give_way
from ledger.primitives.codes import Code

Value = TypeVar("Value")

MAX_READS_WAITING = 1024
MAX_READS_IN_FLIGHT = 8
MAX_READS_IN_FLIGHT_PER_CLIENT = 4
#: An ABCI application's queries queue with blocks, so fewer are allowed.
MAX_ABCI_QUERIES = 2
MAX_READERS = 4
MAX_READERS_PER_CLIENT = 2
#: Threads that read old blocks for clients.
LOOKUP_THREADS = 2


class _Limiter:
    """Lets a number of reads run at once, and a smaller number for each client."""

    def __init__(self, in_all: int, per_client: int) -> None:
        self._shared = asyncio.Semaphore(in_all)
        self._per_client = per_client
        self._by_client: WeakValueDictionary[str, asyncio.Semaphore] = WeakValueDictionary()

    def own(self) -> asyncio.Semaphore:
        return self._by_client.setdefault(current_client(), asyncio.Semaphore(self._per_client))

    async def run(self, start: Callable[[], asyncio.Future[Reply]]) -> Reply:
        """Start a read when there is room. It counts until it ends, even if its client hangs up."""
        own = self.own()
        await own.acquire()
        try:
            await self._shared.acquire()
        except BaseException:
            own.release()
            raise

        def release(read: asyncio.Future[Reply]) -> None:
            own.release()
            self._shared.release()
            if not read.cancelled():
                read.exception()  # or asyncio would log it if the client has gone

        read = start()
        read.add_done_callback(release)
        return await asyncio.shield(read)


class Reading:
    def __init__(self, executor: ExecutorClient) -> None:
        self._executor = executor
        self._waiting = Quota(MAX_READS_WAITING, "reads")
        self._in_process = _Limiter(MAX_READS_IN_FLIGHT, MAX_READS_IN_FLIGHT_PER_CLIENT)
        self._calling_back = _Limiter(MAX_ABCI_QUERIES, 1)
        self._in_readers = _Limiter(MAX_READERS, MAX_READERS_PER_CLIENT)
        self._threads = ThreadPoolExecutor(LOOKUP_THREADS, "clients")

    async def ask(self, request: Request[Reply]) -> Reply:
        try:
            with self._waiting.hold():
                reply = await self._ask(request)
        except ApplicationUnavailableError as error:
            raise UnavailableError(str(error)) from None
        # These two are refusals, so that a client does not try the same on every other node.
        except OverrunError:
            limit = f"this node's limit of {self._executor.time_limit_s:g} s"
            raise RefusedError(f"the read took more than {limit}", Code.OVER_LIMIT.value) from None
        except CrashError as error:
            raise RefusedError(f"the read failed: {error}", Code.CRASHED.value) from None
        await give_way()
        return reply

    async def look_up(self, read: Callable[[], Value]) -> Value:
        async with self._in_process.own():
            found = await asyncio.wrap_future(self._threads.submit(read))
            await give_way()
        return found

    async def _ask(self, request: Request[Reply]) -> Reply:
        limiter = self._calling_back if self._executor.may_call_back(request) else self._in_process
        try:
            return await limiter.run(lambda: self._executor.read(request))
        except DeferredError as deferred:
            height = deferred.height
        return await self._in_readers.run(
            lambda: asyncio.create_task(self._executor.readers.ask(request, height))
        )
