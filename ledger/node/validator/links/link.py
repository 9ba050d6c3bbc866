"""One open connection to a peer, on one lane.

A WebSocket frame holds a few messages, so that a burst costs one write. After each frame the
reader gives way, so that peers are served in turn.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any

import msgspec
from aiohttp import ClientWebSocketResponse, WSMsgType, web

from consensus.wire import MAX_MESSAGE_BYTES, Lane, MalformedMessageError
from ledger.util.signal import Signal

Socket = ClientWebSocketResponse | web.WebSocketResponse

MAX_FRAME_MESSAGES = 16
#: A link with more than this waiting to be sent is reset; reconnecting sends what still matters.
MAX_QUEUED_BYTES = {Lane.CONSENSUS: 16 * 1024 * 1024, Lane.BULK: 64 * 1024 * 1024}
PING_INTERVAL_S = 1
_DELAYS_KEPT = 10

_decode_frame = msgspec.msgpack.Decoder(
    Annotated[list[bytes], msgspec.Meta(max_length=MAX_FRAME_MESSAGES)]
).decode


class LinkBrokenError(Exception):
    """The link is of no further use, for the reason given."""


def max_frame_bytes(lane: Lane) -> int:
    return MAX_MESSAGE_BYTES[lane] + 8 * MAX_FRAME_MESSAGES


class Link:
    def __init__(self, socket: Socket, lane: Lane, silence_limit_s: float) -> None:
        self._socket = socket
        self._lane = lane
        self._silence_limit_s = silence_limit_s
        self._queue: deque[bytes] = deque()
        self._queued_bytes = 0
        self._sendable = Signal()
        self._heard_s = time.monotonic()
        self._pinged_s: float | None = None
        self._round_trips_s: deque[float] = deque(maxlen=_DELAYS_KEPT)
        self._ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    @property
    def delay_ms(self) -> float | None:
        """Half the longest recent round trip, a ping still unanswered included."""
        if not self._round_trips_s:
            return None
        waiting_s = time.monotonic() - self._pinged_s if self._pinged_s else 0
        return round(max(waiting_s, *self._round_trips_s) * 1000 / 2, 2)

    def send(self, message: bytes) -> None:
        if self._ended.done():
            return
        self._queue.append(message)
        self._queued_bytes += len(message)
        if self._queued_bytes > MAX_QUEUED_BYTES[self._lane]:
            self.end("it does not keep up with what we send")
        self._sendable.notify()

    def end(self, reason: str) -> None:
        if not self._ended.done():
            self._ended.set_result(reason)

    async def run(self, deliver: Callable[[bytes], None]) -> str:
        """Carry messages both ways until the link ends, and say why it did."""
        tasks = [asyncio.create_task(job) for job in (self._read(deliver), self._write())]
        tasks.append(asyncio.create_task(self._ping()))
        try:
            ends: list[asyncio.Future[Any]] = [self._ended, *tasks]
            done, _ = await asyncio.wait(ends, return_when="FIRST_COMPLETED")
            for finished in done:
                finished.result()
            return self._ended.result()
        except (LinkBrokenError, ConnectionError) as error:
            return str(error)
        except (MalformedMessageError, msgspec.DecodeError) as error:
            return f"it sent a malformed message: {error}"
        finally:
            self.end("closed")
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _read(self, deliver: Callable[[bytes], None]) -> None:
        while True:
            frame = await self._socket.receive()
            if self._ended.done():  # its successor may be delivering already
                return
            self._heard_s = time.monotonic()
            if frame.type is WSMsgType.BINARY:
                for message in _decode_frame(frame.data):
                    deliver(message)
            elif frame.type is WSMsgType.PING:
                with suppress(ConnectionError):
                    await self._socket.pong()
            elif frame.type is WSMsgType.PONG:
                if self._pinged_s:
                    self._round_trips_s.append(self._heard_s - self._pinged_s)
                self._pinged_s = None
            else:
                failed = frame.type is WSMsgType.ERROR
                raise LinkBrokenError(str(frame.data) if failed else "it closed the connection")
            await asyncio.sleep(0)

    async def _write(self) -> None:
        # A write fails once the socket is closing, and only the reader learns why it is.
        with suppress(ConnectionError):
            while True:
                await self._sendable.until(lambda: self._queue)
                await self._socket.send_bytes(self._next_frame())
        await self._ended

    def _next_frame(self) -> bytes:
        messages = [self._queue.popleft()]
        size = len(messages[0])
        while self._queue and len(messages) < MAX_FRAME_MESSAGES:
            if size + len(self._queue[0]) > MAX_MESSAGE_BYTES[self._lane]:
                break
            messages.append(self._queue.popleft())
            size += len(messages[-1])
        self._queued_bytes -= size
        return msgspec.msgpack.encode(messages)

    async def _ping(self) -> None:
        while time.monotonic() - self._heard_s < self._silence_limit_s:
            if self._pinged_s is None:
                self._pinged_s = time.monotonic()
                try:
                    # Python 3.11's `wait_for` can swallow the cancellation that ends this task.
                    async with asyncio.timeout(self._silence_limit_s):
                        with suppress(ConnectionError):
                            await self._socket.ping()
                except TimeoutError:
                    break
            await asyncio.sleep(PING_INTERVAL_S)
        raise LinkBrokenError(f"it was silent for {self._silence_limit_s:g} s")
