"""Passes what a stranger sends on to TLS or HTTP in small pieces, within the port's time slices.

The event loop would hand over all that has arrived on every socket at once. A handshake costs a
millisecond or more, and so can a few kilobytes of requests.
"""

import asyncio
from collections import deque
from typing import cast

from ledger.node.net.fairness import TimeSlicer

#: For how long a port's input may be parsed before the loop looks at its other sockets again.
SLICE_S = 0.002
_PIECE_BYTES = 8 * 1024


class Intake(asyncio.Protocol):
    def __init__(self, served: asyncio.Protocol, slicer: TimeSlicer, client: str) -> None:
        self._served = served
        self._slicer = slicer
        self._client = client
        self._pieces: deque[bytes] = deque()
        self._waiting: asyncio.Task[None] | None = None
        self._has_paused = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._served.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        for at in range(0, len(data), _PIECE_BYTES):
            self._pieces.append(data[at : at + _PIECE_BYTES])
        while self._pieces and not self._waiting and self._slicer.admit():
            self._pass_piece()
        self._pause_if_behind()
        if self._pieces and not self._waiting:
            self._waiting = asyncio.create_task(self._pass_in_slices())

    def eof_received(self) -> bool | None:
        self._pass_all()
        return self._served.eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        self._pieces.clear()
        self._served.connection_lost(exc)

    def pause_writing(self) -> None:
        self._served.pause_writing()

    def resume_writing(self) -> None:
        self._served.resume_writing()

    def step_aside(self) -> None:
        """Stop pacing this connection: it is a validator's link, which paces itself."""
        self._pass_all()
        if not self._transport.is_closing():
            self._transport.set_protocol(self._served)

    async def _pass_in_slices(self) -> None:
        while self._pieces:
            await self._slicer.wait(self._client)
            if self._pieces:
                self._resume()  # first, so that a pause that the next protocol asks for stands
                self._pass_piece()
                self._pause_if_behind()
        self._waiting = None

    def _pass_all(self) -> None:
        self._resume()
        while self._pieces:
            self._pass_piece()

    def _pass_piece(self) -> None:
        piece = self._pieces.popleft()
        if self._transport.is_closing():
            return
        try:
            self._served.data_received(piece)
        except Exception:
            self._transport.abort()  # as the loop does when a protocol fails
            raise

    def _pause_if_behind(self) -> None:
        # One piece is usually a whole request, with nothing behind it.
        if len(self._pieces) > 1 and self._transport.is_reading():
            self._has_paused = True
            self._transport.pause_reading()

    def _resume(self) -> None:
        if self._has_paused and not self._transport.is_closing():
            self._has_paused = False
            self._transport.resume_reading()
