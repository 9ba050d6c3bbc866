"""The clock, disk and sockets on which `consensus.sequencer` runs a real validator.

The journal, the store's writes and its reads each have a thread, so that none waits for another,
and the loop for none.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from consensus.chain.staging import Action
from consensus.chain.store import Write
from consensus.step import Step, Time
from ledger.node.core.pauses import Durations
from ledger.node.validator.links.mesh import Mesh
from storage.database.log import Log
from storage.database.tables import Tables

#: The sockets are read this often even if no timer asks, since a cut-off counts from the last read.
READ_INTERVAL_DELTAS = 0.2


def clock(read_ms: float = -math.inf) -> Time:
    return Time(time.monotonic() * 1000, time.time_ns() // 1_000_000, read_ms)


class RealMachine:
    def __init__(
        self,
        store: Tables,
        journal: Log,
        mesh: Mesh,
        syncs: Durations,
        report: Callable[[Step], None],
    ) -> None:
        self._store = store
        self._journal = journal
        self._mesh = mesh
        self._syncs = syncs
        self._report = report
        self._loop = asyncio.get_running_loop()
        self._journal_thread = ThreadPoolExecutor(1, "journal")
        self._store_thread = ThreadPoolExecutor(1, "store")
        self._lookup_thread = ThreadPoolExecutor(1, "lookups")
        self._read_ms = clock().monotonic_ms  # there are no links yet
        self._alarm: asyncio.TimerHandle | None = None
        self._awaited: set[asyncio.Future[Any]] = set()
        self._ended: asyncio.Future[None] = self._loop.create_future()

    async def run(self) -> None:
        """Keep reading the sockets, and raise the first failure of any action or thread."""
        try:
            while not self._ended.done():
                await self._read_sockets()
                await asyncio.wait(
                    [self._ended], timeout=READ_INTERVAL_DELTAS * self._mesh.delta_ms / 1000
                )
            self._ended.result()
        finally:
            self._ended.cancel()
            for future in self._awaited:
                future.cancel()
            for thread in (self._journal_thread, self._store_thread, self._lookup_thread):
                thread.shutdown()  # the stores close next

    def now(self) -> Time:
        return clock(self._read_ms)

    def after_burst(self, then: Action) -> None:
        self._loop.call_soon(self._act, then)

    def set_alarm(self, time_ms: float | None, then: Action) -> None:
        if self._alarm:
            self._alarm.cancel()
        if time_ms is not None:
            # The loop rounds to milliseconds; waking early would only find nothing due.
            delay_ms = time_ms - self.now().monotonic_ms + 1
            self._alarm = self._loop.call_later(delay_ms / 1000, self._act, then)

    def read_sockets(self, then: Action) -> None:
        self._when_done(self._read_sockets(), lambda _: then())

    def write_journal(self, writes: Iterable[Write], then: Action) -> None:
        def write() -> float:
            began_s = time.monotonic()
            self._journal.write(writes)
            return time.monotonic() - began_s

        def go_on(duration_s: float) -> None:
            self._syncs.observe(duration_s)
            then()

        self._when_done(self._loop.run_in_executor(self._journal_thread, write), go_on)

    def write_store(self, writes: Iterable[Write], then: Action) -> None:
        written = self._loop.run_in_executor(self._store_thread, self._store.write, writes)
        self._when_done(written, lambda _: then())

    def look_up(self, read: Callable[[], Action], then: Callable[[Action], object]) -> None:
        self._when_done(self._loop.run_in_executor(self._lookup_thread, read), then)

    def publish(self, step: Step) -> None:
        for peer, message in step.sends:
            self._mesh.send(peer, message)
        self._report(step)

    def flush_sockets(self, then: Action) -> None:
        self._when_done(self._mesh.flush_sockets(), lambda _: then())

    async def _read_sockets(self) -> None:
        began_ms = self.now().monotonic_ms
        await self._mesh.read_sockets()
        self._read_ms = max(self._read_ms, began_ms)

    def _when_done(self, work: Awaitable[Any], then: Callable[[Any], object]) -> None:
        future = asyncio.ensure_future(work)
        self._awaited.add(future)
        future.add_done_callback(self._awaited.discard)
        # Only the first failure is raised. The loop would log any other, with its traceback.
        future.add_done_callback(lambda _: future.cancelled() or future.exception())
        future.add_done_callback(lambda _: self._act(partial(_hand_over, future, then)))

    def _act(self, action: Action) -> None:
        """Run an action, and end `run` if it fails. The event loop would only log that."""
        if not self._ended.done():
            try:
                action()
            except Exception as error:
                self._ended.set_exception(error)


def _hand_over(future: asyncio.Future[Any], then: Callable[[Any], object]) -> None:
    then(future.result())
