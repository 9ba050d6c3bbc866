"""Notes when each node executes each block.

Only heights and counts cross the wire while the clock runs. Which transactions a block held is
read afterwards, so learning of a commit costs nothing per transaction.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import aiohttp

from ledger.bench.engines.engine import READ_TIMEOUT_S, Announcements, Engine
from ledger.bench.plan import BenchError
from ledger.util.signal import Signal


class Commits:
    """`height` and `tx_count` cover the blocks that every node has executed."""

    def __init__(self, nodes: int, height: int) -> None:
        self.first_height = height + 1
        self.height = height
        self.tx_count = 0
        #: For each node, the time at which it announced each height.
        self.times_s: list[dict[int, float]] = [{} for _ in range(nodes)]
        self.on_advance: Callable[[], None] = lambda: None
        self._latest = [height] * nodes
        self._tx_counts: dict[int, int] = {}
        self._broken: str | None = None
        self._changed = Signal()

    def note(self, node: int, height: int, tx_count: int, time_s: float) -> None:
        self.times_s[node][height] = time_s
        self._latest[node] = height
        self._tx_counts[height] = tx_count
        while self.height < min(self._latest):
            self.height += 1
            self.tx_count += self._tx_counts.pop(self.height, 0)
        self.on_advance()
        self._changed.notify()

    async def until(self, holds: Callable[[], bool], timeout_s: float) -> bool:
        """Look again at each block. Raises if a node's stream has ended."""
        await self._changed.until(lambda: self._broken or holds(), timeout_s)
        if self._broken:
            raise BenchError(self._broken)
        return holds()

    async def more_txs(self, timeout_s: float) -> bool:
        """Return just as a block with transactions has been executed everywhere."""
        before = self.tx_count
        return await self.until(lambda: self.tx_count > before, timeout_s)

    async def follow(self, node: int, url: str, announcements: Announcements) -> None:
        try:
            with suppress(aiohttp.ClientError):
                async for height, tx_count in announcements:
                    self.note(node, height, tx_count, time.monotonic())
        finally:
            self._broken = f"{url} stopped announcing blocks"
            self._changed.notify()


@asynccontextmanager
async def watching(
    engine: Engine, session: aiohttp.ClientSession, urls: Sequence[str]
) -> AsyncIterator[Commits]:
    commits = Commits(len(urls), await engine.height(session, urls[0]))
    async with AsyncExitStack() as stack:
        for node, url in enumerate(urls):
            try:
                async with asyncio.timeout(READ_TIMEOUT_S):
                    announcements = await stack.enter_async_context(engine.subscribe(session, url))
            except (aiohttp.ClientError, TimeoutError) as error:
                raise BenchError(f"no answer from {url}: {str(error) or 'timed out'}") from None
            follower = asyncio.create_task(commits.follow(node, url, announcements))
            stack.push_async_callback(_cancel, follower)
        yield commits


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])
