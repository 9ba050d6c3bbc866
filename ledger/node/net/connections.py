"""Tracks the connections of one port from before their TLS handshake, and evicts when it is full.

A newcomer takes the place of an idle connection, or else of a busy one of a client that holds more
than its own. So no client can keep another out, whatever it does with its connections.
"""

import asyncio
import ipaddress
import logging
import time
from typing import cast

from aiohttp import web

from ledger.node.net.intake import Intake

IDLE_TIMEOUT_S = 75
#: A connection has this long to begin a request before one of an equal client may take its place.
IDLE_GRACE_S = 1
#: Room for the longest state key, percent-encoded.
MAX_REQUEST_LINE_BYTES = 16 * 1024
MAX_HEADERS = 64
MAX_HEADER_BYTES = 8 * 1024
_READ_AHEAD_BYTES = 64 * 1024

# aiohttp logs a traceback for each malformed request, which is the client's problem alone.
_quiet = logging.getLogger("ledger.http")
_quiet.setLevel(logging.CRITICAL)


def client_at(host: str) -> str:
    """Whoever has one IPv6 address has its whole /64, so that counts as one client."""
    return str(ipaddress.IPv6Network((host, 64), strict=False)) if ":" in host else host


class Connection(web.RequestHandler):
    """One HTTP connection. It counts as idle unless a handler is serving a request on it."""

    def __init__(self, server: web.Server, table: "Connections", client: str) -> None:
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

    def release_place(self) -> None:
        """Exempt this connection from the port's limit, and from eviction."""
        self._table.remove(self)

    def trust(self) -> None:
        """Exempt this connection from eviction and from the port's pacing."""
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
