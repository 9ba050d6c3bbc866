"""Shares the event loop and memory among clients, so that none crowds out the rest, or consensus.

A client is a network address. The API names it once for each request, with `serve`, and whatever
runs on its behalf calls `give_way` before each short piece of work.
"""

import asyncio
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ledger.errors import BusyError

#: For how long clients' work may be started before the loop looks at its sockets and timers again.
SLICE_S = 0.005
#: Transactions or receipts in one piece of work.
PIECE_ITEMS = 256
#: A client may hold this many times what it leaves free: alone, seven eighths of the whole.
SHARE_FACTOR = 7


class TimeSlicer:
    """Bounds the time that one kind of work takes in each pass of the event loop.

    Work may begin while the pass's slice lasts. Past that it waits, and clients are served round
    robin. Work that is reported with `charge` pays for an overrun out of the slices that follow.
    """

    def __init__(self, slice_s: float = SLICE_S) -> None:
        self._slice_s = slice_s
        self._waiting: dict[str, deque[asyncio.Future[None]]] = {}
        self._slice_end_s = 0.0
        self._charged_s = 0.0
        self._renewal_due = False
        self._called = 0
        self._served = 0

    def admit(self) -> bool:
        """Say whether a piece of work may begin at once."""
        is_admitted = not (self._waiting or self._called) and self._has_time()
        self._served += is_admitted
        return is_admitted

    async def wait(self, client: str = "") -> None:
        """Return when a piece of this client's work may begin."""
        if self.admit():
            return
        call = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(client, deque()).append(call)
        self._renew_soon()
        try:
            await call
            while not self._has_time():
                await asyncio.sleep(0)
        finally:
            self._called -= not call.cancelled()
        self._served += 1

    def charge(self, cost_s: float) -> None:
        self._charged_s += cost_s

    def _has_time(self) -> bool:
        now_s = time.monotonic()
        if not self._slice_end_s:
            self._slice_end_s = now_s + self._slice_s
            self._renew_soon()
        return now_s < self._slice_end_s and self._charged_s < self._slice_s

    def _renew_soon(self) -> None:
        if not self._renewal_due:
            self._renewal_due = True
            asyncio.get_running_loop().call_soon(self._renew)

    def _renew(self) -> None:
        # Those called are served first come, first served, so call little more than a slice holds.
        wanted = 2 * self._served + 1
        self._renewal_due, self._slice_end_s, self._served = False, 0.0, 0
        self._charged_s = max(0.0, self._charged_s - self._slice_s)
        while self._waiting and self._called < wanted:
            self._call_next()
        if self._waiting or self._charged_s:
            self._renew_soon()

    def _call_next(self) -> None:
        client = next(iter(self._waiting))
        queue = self._waiting.pop(client)
        call = queue.popleft()
        if queue:
            self._waiting[client] = queue
        if not call.cancelled():
            call.set_result(None)
            self._called += 1


_serving: ContextVar[tuple[str, TimeSlicer | None]] = ContextVar("serving", default=("", None))


def serve(client: str, slicer: TimeSlicer) -> None:
    """From here on, this task and those that it starts work for that client."""
    _serving.set((client, slicer))


def current_client() -> str:
    return _serving.get()[0]


async def give_way() -> None:
    client, slicer = _serving.get()
    if slicer:
        await slicer.wait(client)


async def in_pieces(indexes: range) -> AsyncIterator[slice]:
    """Cut a long job up, giving way before each piece."""
    for start in indexes[::PIECE_ITEMS]:
        await give_way()
        yield slice(start, min(start + PIECE_ITEMS, indexes.stop))


def is_fair_share(held: int, wanted: int, free: int) -> bool:
    """Whether a client may take more. One that holds nothing may take whatever is free."""
    return wanted <= free and (not held or held + wanted <= SHARE_FACTOR * (free - wanted))


class Quota:
    """A limited resource, such as memory, of which each client may hold only a fair share."""

    def __init__(self, capacity: int, what: str) -> None:
        self._capacity = capacity
        self._what = what
        self._used = 0
        self._held: Counter[str] = Counter()

    @contextmanager
    def hold(self, amount: int = 1) -> Iterator[None]:
        """Raise `BusyError` if the current client cannot have it. More than all counts as all."""
        client, amount = current_client(), min(amount, self._capacity)
        if not is_fair_share(self._held[client], amount, self._capacity - self._used):
            raise BusyError(
                f"this node takes {self._capacity} {self._what} at once, and has no more room for "
                "your address"
            )
        self._used += amount
        self._held[client] += amount
        try:
            yield
        finally:
            self._used -= amount
            self._held[client] -= amount
            if not self._held[client]:
                del self._held[client]
