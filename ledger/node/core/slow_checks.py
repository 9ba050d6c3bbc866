"""Checks transactions one at a time, after the check of their whole group overran or crashed.

Each client has a queue here, and the queues are served round robin. The mempool goes on with the
transactions of all other clients, so a slow check delays only its own sender.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field

from app.errors import ApplicationUnavailableError
from app.interface import TxResult
from ledger.executor.channel import CrashError, DeferredError, OverrunError
from ledger.executor.client import ExecutorClient
from ledger.executor.messages import CheckTx
from ledger.node.core.pending import Pending, Share, TxStage
from ledger.primitives.codes import Code

#: Each is of another client, and can take a reader.
MAX_SLOW_CHECKS = 2
#: After so many of a client's checks have overrun or crashed, the rest of its queue is refused.
MAX_FAILED_CHECKS = 2
_RETRY_S = 0.5
_NOT_CHECKED = TxResult(
    Code.OVER_LIMIT.value,
    f"not checked, since {MAX_FAILED_CHECKS} checks before it from your address overran or crashed",
)


@dataclass
class _Queue:
    slow: deque[Pending] = field(default_factory=deque)
    #: What the client has sent since. It goes back to the mempool, to be checked in groups again.
    later: list[Pending] = field(default_factory=list)
    failures: int = 0


class SlowChecks:
    def __init__(
        self,
        executor: ExecutorClient,
        judge: Callable[[list[Pending], dict[int, TxResult]], Awaitable[None]],
        give_back: Callable[[Sequence[Pending]], None],
    ) -> None:
        self._executor = executor
        self._judge = judge
        self._give_back = give_back
        self._queues: dict[Share, _Queue] = {}
        self._turns: asyncio.Queue[Share] = asyncio.Queue()

    def add(self, entries: Sequence[Pending]) -> None:
        for entry in entries:
            if entry.share not in self._queues:
                self._queues[entry.share] = _Queue()
                self._turns.put_nowait(entry.share)
            self._queues[entry.share].slow.append(entry)

    def hold_back(self, entries: list[Pending]) -> list[Pending]:
        """Keep the transactions that must wait behind their client's queue. Return the others."""
        if not self._queues:
            return entries
        for entry in entries:
            if queue := self._queues.get(entry.share):
                queue.later.append(entry)
        return [entry for entry in entries if entry.share not in self._queues]

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for _ in range(MAX_SLOW_CHECKS):
                group.create_task(self._work())

    async def _work(self) -> None:
        while True:
            client = await self._turns.get()
            queue = self._queues[client]
            if (entry := queue.slow.popleft()).stage < TxStage.BATCHED:
                result = await self._result(entry.tx, queue)
                await self._judge([entry], {0: result} if result.code else {})
            if queue.failures == MAX_FAILED_CHECKS:
                rest, queue.slow, queue.later = [*queue.slow, *queue.later], deque(), []
                await self._judge(rest, dict.fromkeys(range(len(rest)), _NOT_CHECKED))
            if queue.slow:
                self._turns.put_nowait(client)
            else:
                self._give_back(self._queues.pop(client).later)

    async def _result(self, tx: bytes, queue: _Queue) -> TxResult:
        try:
            return await self._check(CheckTx(tx))
        except OverrunError:
            limit = f"this node's limit of {self._executor.time_limit_s:g} s"
            result = TxResult(Code.OVER_LIMIT.value, f"its check took more than {limit}")
        except CrashError as error:
            result = TxResult(Code.CRASHED.value, str(error))
        queue.failures += 1
        return result

    async def _check(self, request: CheckTx) -> TxResult:
        while True:
            try:
                try:
                    return await self._executor.call(request)
                except DeferredError as deferred:
                    return await self._executor.readers.ask(request, deferred.height)
            except ApplicationUnavailableError:
                await asyncio.sleep(_RETRY_S)
