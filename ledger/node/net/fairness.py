"""Shares the event loop and memory among clients, so that none crowds out the rest, or consensus.

A client is a network address. The API names it once for each request, with `serve`, and whatever
runs on its behalf calls `give_way` before each short piece of work.
"""

import asyncio
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from ledger.errors import BusyError

#: For how long clients' work may be started before the loop looks at its sockets and timers again.
SLICE_S = 0.005
#: Transactions or receipts in one piece of work.
PIECE_ITEMS = 256
#: A client may hold this many times what it leaves free: alone, seven eighths of the whole.
SHARE_FACTOR = 7

Item = TypeVar("Item")


class Turns:
    """Lets work begin while the slice lasts. Past that, clients are called in rotation."""

    def __init__(self, slice_s: float = SLICE_S) -> None:
        self._slice_s = slice_s
        self._waiting: dict[str, deque[asyncio.Future[None]]] = {}
        self._slice_end_s = 0.0
        self._renewal_due = False
        self._called = 0
        self._served = 0

    async def take(self, client: str) -> None:
        if not (self._waiting or self._called) and self._has_time():
            self._served += 1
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

    def _has_time(self) -> bool:
        now_s = time.monotonic()
        if not self._slice_end_s:
            self._slice_end_s = now_s + self._slice_s
            self._renew_soon()
        return now_s < self._slice_end_s

    def _renew_soon(self) -> None:
        if not self._renewal_due:
            self._renewal_due = True
            asyncio.get_running_loop().call_soon(self._renew)

    def _renew(self) -> None:
        # Those called are served first come, first served, so call little more than a slice holds.
        wanted = 2 * self._served + 1
        self._renewal_due, self._slice_end_s, self._served = False, 0.0, 0
        while self._waiting and self._called < wanted:
            self._call_next()
        if self._waiting:
            self._renew_soon()

    def _call_next(self) -> None:
        call = _next_in_rotation(self._waiting)
        if not call.cancelled():
            call.set_result(None)
            self._called += 1


class Rotation:
    """`Turns` for callbacks, which cost a fraction of a task."""

    def __init__(self, slice_s: float) -> None:
        self._slice_s = slice_s
        self._waiting: dict[str, deque[Callable[[], object]]] = {}
        self._slice_end_s = 0.0

    def has_time(self) -> bool:
        """Whether work may be done at once."""
        if not self._slice_end_s:
            self._begin_slice()
        return not self._waiting and time.monotonic() < self._slice_end_s

    def call_in_turn(self, client: str, work: Callable[[], object]) -> None:
        self._waiting.setdefault(client, deque()).append(work)
        if not self._slice_end_s:
            self._begin_slice()

    def _begin_slice(self) -> None:
        self._slice_end_s = time.monotonic() + self._slice_s
        asyncio.get_running_loop().call_soon(self._renew)

    def _renew(self) -> None:
        self._slice_end_s = 0.0
        if self._waiting:
            self._begin_slice()
        while self._waiting:
            _next_in_rotation(self._waiting)()
            if time.monotonic() >= self._slice_end_s:
                break


def _next_in_rotation(waiting: dict[str, deque[Item]]) -> Item:
    client = next(iter(waiting))
    queue = waiting.pop(client)
    item = queue.popleft()
    if queue:
        waiting[client] = queue
    return item


_serving: ContextVar[tuple[str, Turns | None]] = ContextVar("serving", default=("", None))


def serve(client: str, turns: Turns) -> None:
    """From here on, this task and those that it starts work for that client."""
    _serving.set((client, turns))


def current_client() -> str:
    return _serving.get()[0]


async def give_way() -> None:
    client, turns = _serving.get()
    if turns:
        await turns.take(client)


async def in_pieces(indexes: range) -> AsyncIterator[slice]:
    """Cut a long job up, giving way before each piece."""
    for start in indexes[::PIECE_ITEMS]:
        await give_way()
        yield slice(start, min(start + PIECE_ITEMS, indexes.stop))


def is_fair_share(held: int, wanted: int, free: int) -> bool:
    """Whether a client may take more. One that holds nothing may take whatever is free."""
    return wanted <= free and (not held or held + wanted <= SHARE_FACTOR * (free - wanted))


class Quota:
    """Something of which requests hold an amount for a while."""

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
