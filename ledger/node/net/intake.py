"""Passes what a stranger sends on to TLS or HTTP a piece at a time, each in its client's turn.

The event loop would hand over all that has arrived on every socket at once. A handshake costs a
millisecond or more, and so can a few kilobytes of requests.
"""

import asyncio
import ssl
from asyncio import sslproto
from collections import deque
from typing import Any, cast

import uvloop

from ledger.node.net.fairness import Rotation

#: For how long a port's input may be parsed before the loop looks at its other sockets again.
SLICE_S = 0.002
TLS_HANDSHAKE_TIMEOUT_S = 15
_PIECE_BYTES = 8 * 1024


class Intake(asyncio.Protocol):
    def __init__(
        self,
        served: asyncio.Protocol,
        context: ssl.SSLContext | None,
        rotation: Rotation,
        client: str,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._rotation = rotation
        self._client = client
        self._pieces: deque[bytes] = deque()
        self._is_in_line = False
        self._has_paused = False
        #: Done once `served` has its connection. Fails if the handshake does.
        self.opened: asyncio.Future[None] = self._loop.create_future()
        self._is_tls = context is not None
        self._next: Any = served
        if context:
            # Asking the loop for TLS would put it in front of this protocol, and not behind.
            layers: Any = uvloop.loop if isinstance(self._loop, uvloop.Loop) else sslproto
            self._next = layers.SSLProtocol(
                self._loop,
                served,
                context,
                self.opened,
                server_side=True,
                ssl_handshake_timeout=TLS_HANDSHAKE_TIMEOUT_S,
            )

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._next.connection_made(transport)
        if not self._is_tls and not self.opened.done():
            self.opened.set_result(None)

    def data_received(self, data: bytes) -> None:
        for at in range(0, len(data), _PIECE_BYTES):
            self._pieces.append(data[at : at + _PIECE_BYTES])
        while self._pieces and not self._is_in_line and self._rotation.has_time():
            self._pass_piece()
        self._wait_for_turn()

    def eof_received(self) -> bool | None:
        self._pass_all()
        return cast(bool | None, self._next.eof_received())

    def connection_lost(self, exc: Exception | None) -> None:
        self._pieces.clear()
        self._next.connection_lost(exc)

    def pause_writing(self) -> None:
        self._next.pause_writing()

    def resume_writing(self) -> None:
        self._next.resume_writing()

    def step_aside(self) -> None:
        """For a connection that has proved to be a validator's, whose messages must not wait."""
        self._pass_all()
        if not self._transport.is_closing():
            self._transport.set_protocol(self._next)

    def _wait_for_turn(self) -> None:
        if len(self._pieces) > 1:  # one is usually a whole request, with nothing behind it
            self._pause()
        if self._pieces and not self._is_in_line:
            self._is_in_line = True
            self._rotation.call_in_turn(self._client, self._take_turn)

    def _take_turn(self) -> None:
        self._is_in_line = False
        if self._pieces:
            self._resume()  # first, so that a pause that the next protocol asks for stands
            self._pass_piece()
            self._wait_for_turn()

    def _pass_all(self) -> None:
        self._resume()
        while self._pieces:
            self._pass_piece()

    def _pass_piece(self) -> None:
        piece = self._pieces.popleft()
        if self._transport.is_closing():
            return
        try:
            if self._is_tls:
                self._next.get_buffer(len(piece))[: len(piece)] = piece
                self._next.buffer_updated(len(piece))
            else:
                self._next.data_received(piece)
        except Exception:
            self._transport.abort()  # as the loop does when a protocol fails
            raise

    def _pause(self) -> None:
        if self._transport.is_reading():
            self._has_paused = True
            self._transport.pause_reading()

    def _resume(self) -> None:
        if self._has_paused and not self._transport.is_closing():
            self._has_paused = False
            self._transport.resume_reading()
