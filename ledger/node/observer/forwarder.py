"""Passes an observer's transactions on, in order, and finds out what became of them.

A success shows in the observer's own blocks. A failure there may be that of someone else's copy,
so it counts only once the upstream, which knows its own copy, says that it is final.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Sequence

from ledger.client import proxies
from ledger.client.upstream import Upstream, UpstreamError
from ledger.executor.client import ExecutorClient
from ledger.executor.messages import GetTx
from ledger.models import Receipt
from ledger.node.core.mempool import Mempool
from ledger.node.core.pending import Pending, TxStage

RETRY_AFTER_S = 0.5
FOLLOW_UP_INTERVAL_S = 0.25
_NEVER_IN_A_BLOCK = ("refused", "rewritten", "left_out")

log = logging.getLogger(__name__)


class Forwarder:
    def __init__(
        self, upstreams: Sequence[Upstream], mempool: Mempool, executor: ExecutorClient
    ) -> None:
        self._upstreams = deque(upstreams)
        self._mempool = mempool
        self._executor = executor
        self._forwarded: deque[tuple[Pending, Upstream]] = deque()
        self._last_problem = ""

    async def forward(self, is_wanted: Callable[[], bool]) -> None:
        while True:
            await self._mempool.filled.until(lambda: self._mempool.unbatched and is_wanted())
            entries = self._mempool.take()
            while entries:
                count = proxies.fitting_count([entry.tx for entry in entries]) or 1
                await self._hand_over(entries[:count])
                entries = entries[count:]

    async def follow_up(self) -> None:
        while True:
            await asyncio.sleep(FOLLOW_UP_INTERVAL_S)
            # They settle in order, so the oldest that is still open ends the round.
            while self._forwarded and await self._is_closed(*self._forwarded[0]):
                self._forwarded.popleft()

    async def _hand_over(self, entries: list[Pending]) -> None:
        rejections = 0
        while entries := [entry for entry in entries if entry.stage is not TxStage.SETTLED]:
            upstream = self._upstreams[0]
            try:
                receipts = await upstream.submit([entry.tx for entry in entries])
            except UpstreamError as error:
                rejections = rejections + 1 if error.status in (400, 401, 413) else 0
                if rejections == len(self._upstreams):
                    for entry in entries:
                        self._mempool.drop(
                            Receipt(hash=entry.hash, status="refused", log=str(error))
                        )
                if str(error) != self._last_problem:
                    self._last_problem = str(error)
                    log.warning("cannot pass transactions on to %s", error)
            else:
                answered = zip(entries, receipts, strict=True)
                entries = [
                    entry for entry, said in answered if not self._took(upstream, entry, said)
                ]
                if not entries:
                    return
            self._upstreams.rotate(-1)
            await asyncio.sleep(RETRY_AFTER_S)

    def _took(self, upstream: Upstream, entry: Pending, said: Receipt) -> bool:
        if said.status in _NEVER_IN_A_BLOCK:
            self._mempool.drop(said.model_copy(update={"hash": entry.hash}))
        elif said.status != "pending":
            self._mempool.accept([entry])
            self._forwarded.append((entry, upstream))
        return said.status != "pending"

    async def _is_closed(self, entry: Pending, upstream: Upstream) -> bool:
        if entry.stage is TxStage.SETTLED:
            return True
        try:
            said = await upstream.receipt(entry.hash)
        except UpstreamError:
            # It is gone, or has forgotten. Our own blocks decide, or another upstream must.
            if not await self._settle_from_own_blocks(entry):
                await self._hand_over([entry])
            return True
        if said.status in _NEVER_IN_A_BLOCK:
            return self._took(upstream, entry, said)
        return said.status == "committed" and await self._settle_from_own_blocks(entry, said.height)

    async def _settle_from_own_blocks(self, entry: Pending, since: int | None = None) -> bool:
        found = await self._executor.call(GetTx(entry.hash, prove=False))
        if found is None or (found.result.code and found.height < (since or 0)):
            return False
        self._mempool.settle(entry, found)
        return True
