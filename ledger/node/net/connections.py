"""The connections of one port, from before their TLS handshake, and who gives way when it is full.

A newcomer takes the place of an idle connection, or else of a busy one of a client that holds more
than its own. So no client can keep another out, whatever it does with its connections.
"""

import asyncio
import ipaddress
import logging
import math
import time
from collections.abc import Callable
from functools import partial
from typing import cast

from aiohttp import StreamReader, web
from aiohttp.http import RawRequestMessage

from ledger.node.net.intake import Intake
from ledger.node.net.interception import InterceptedHandler

IDLE_TIMEOUT_S = 75
#: A connection has this long to begin a request before one of an equal client may take its place.
IDLE_GRACE_S = 1
#: Room for the longest state key, percent-encoded.
MAX_REQUEST_LINE_BYTES = 16 * 1024
MAX_HEADERS = 64
MAX_HEADER_BYTES = 8 * 1024
_READ_AHEAD_BYTES = 64 * 1024

#: Is offered requests before the application is. See `InterceptedHandler.intercept`.
Interception = Callable[["Connection", RawRequestMessage, StreamReader], bool]
INTERCEPTION = web.AppKey[Interception]("interception")

# aiohttp logs a traceback for each malformed request, which is the client's problem alone.
_quiet = logging.getLogger("ledger.http")
_quiet.setLevel(logging.CRITICAL)


def client_at(host: str) -> str:
    """Whoever has one IPv6 address has its whole /64, so that counts as one client."""
    return str(ipaddress.IPv6Network((host, 64), strict=False)) if ":" in host else host


class Connection(InterceptedHandler):
    """Idle except while a handler says otherwise: in a handshake, and in mid-header too."""

    def __init__(
        self, server: web.Server, table: "Connections", client: str, offer: Interception | None
    ) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=_quiet,
            logger=_quiet,
            auto_decompress=False,
            max_line_size=MAX_REQUEST_LINE_BYTES,
            max_headers=MAX_HEADERS,
            max_field_size=MAX_HEADER_BYTES,
            read_bufsize=_READ_AHEAD_BYTES,
        )
        self.client = client
        self.idle_since_s: float | None = time.monotonic()
        self.opening: asyncio.Task[None] | None = None
        self.intake: Intake | None = None
        self._table = table
        # aiohttp forgets its transport on closing, which waits for ever if nobody reads.
        self._socket: asyncio.Transport | None = None
        self._alarm: tuple[float, Callable[[], None]] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due_s = math.inf
        if offer:
            self.intercept(partial(offer, self))

    @staticmethod
    def of(request: web.Request) -> "Connection":
        return cast(Connection, request.protocol)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket, self.opening = cast(asyncio.Transport, transport), None
        super().connection_made(transport)

    def connection_lost(self, exc: BaseException | None) -> None:
        self._socket = self.intake = None
        self.release_place()
        super().connection_lost(exc)
        if self._timer:
            self._timer.cancel()

    def owe_answer(self, abandon: Callable[[], None]) -> None:
        self.idle_since_s = None
        super().owe_answer(abandon)

    def answer(self, response: bytes) -> None:
        self.idle_since_s = time.monotonic()
        super().answer(response)

    def set_alarm(self, delay_s: float, ring: Callable[[], None]) -> None:
        """Few alarms ring, so one timer of the loop's serves many of them in a row."""
        due_s = time.monotonic() + delay_s
        self._alarm = due_s, ring
        if due_s < self._timer_due_s:
            if self._timer:
                self._timer.cancel()
            self._timer, self._timer_due_s = self._loop.call_later(delay_s, self._ring), due_s

    def clear_alarm(self) -> None:
        self._alarm = None

    def release_place(self) -> None:
        """From now on it counts against no limit, and is dropped for nobody."""
        self._table.remove(self)

    def trust(self) -> None:
        """From now on it has no place to lose, and what it sends waits for no turn."""
        self.release_place()
        if self.intake:
            self.intake.step_aside()

    def drop(self) -> None:
        self.release_place()
        if self.opening:
            self.opening.cancel()
        elif self._socket:
            self._socket.abort()

    def idle_for(self, duration_s: float, now_s: float) -> bool:
        return self.idle_since_s is not None and now_s - self.idle_since_s >= duration_s

    def _ring(self) -> None:
        timer_due_s, self._timer_due_s = self._timer_due_s, math.inf
        if self._alarm:
            due_s, ring = self._alarm
            if due_s <= timer_due_s:
                ring()
            else:
                self.set_alarm(due_s - time.monotonic(), ring)


class Connections:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._count = 0
        self._by_client: dict[str, dict[Connection, None]] = {}  # oldest first

    def make_room(self, client: str) -> bool:
        if self._count >= self._limit and (loser := self._loser_to(client)):
            loser.drop()
        return self._count < self._limit

    def add(self, connection: Connection) -> None:
        self._by_client.setdefault(connection.client, {})[connection] = None
        self._count += 1

    def remove(self, connection: Connection) -> None:
        held = self._by_client.get(connection.client, {})
        if connection in held:
            del held[connection]
            self._count -= 1
            if not held:
                del self._by_client[connection.client]

    def drop_idle(self) -> None:
        now_s = time.monotonic()
        for held in list(self._by_client.values()):
            for connection in [each for each in held if each.idle_for(IDLE_TIMEOUT_S, now_s)]:
                connection.drop()

    def _loser_to(self, client: str) -> Connection | None:
        own, now_s = len(self._by_client.get(client, ())), time.monotonic()
        rivals = [held for held in self._by_client.values() if len(held) >= own]
        rivals.sort(key=len, reverse=True)
        for held in rivals:
            grace_s = IDLE_GRACE_S if len(held) == own else 0
            if idle := next((each for each in held if each.idle_for(grace_s, now_s)), None):
                return idle
        return next(reversed(rivals[0])) if len(rivals[0]) > own + 1 else None
