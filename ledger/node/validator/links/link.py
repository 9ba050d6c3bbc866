"""One open connection to a peer, on one lane.

A WebSocket frame holds a few messages, so that a burst costs one write. Frames are taken from the
socket as they come, into an inbox, and handled for a slice of time in each turn of the loop. So
peers are served in turn, and it is known how much of what has arrived is still to be handled.
"""

import asyncio
import fcntl
import math
import sys
import termios
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Annotated, Any, NamedTuple

import msgspec
from aiohttp import ClientWebSocketResponse, WSMsgType, web

from consensus.message import Lane
from consensus.wire import MAX_MESSAGE_BYTES, MalformedMessageError
from ledger.util.signal import Signal

Socket = ClientWebSocketResponse | web.WebSocketResponse

MAX_FRAME_MESSAGES = 16
#: A link with more than this waiting to be sent is reset; reconnecting sends what still matters.
MAX_QUEUED_BYTES = {Lane.CONSENSUS: 16 * 1024 * 1024, Lane.BULK: 64 * 1024 * 1024}
#: With this much in its inbox a link is *backed up*: it stops reading, and no timer waits for more.
MAX_INBOX_MESSAGES = 2048
MAX_INBOX_BYTES = 4 * 1024 * 1024
SLICE_S = 0.001
#: A message that is in no hurry waits this long for another to share its frame.
LINGER_S = 0.01
PING_INTERVAL_S = 1
#: The loop reads up to 256 KiB from a socket at once, and that passes TLS and aiohttp in 4 turns.
_READ_BYTES, _TURNS_PER_READ = 256 * 1024, 4
_LARGE_FRAME_BYTES = 64 * 1024
_DELAYS_KEPT = 10

_decode_frame = msgspec.msgpack.Decoder(
    Annotated[list[bytes], msgspec.Meta(max_length=MAX_FRAME_MESSAGES)]
).decode


class LinkBrokenError(Exception):
    """The link is of no further use, for the reason given."""


def max_frame_bytes(lane: Lane) -> int:
    return MAX_MESSAGE_BYTES[lane] + 8 * MAX_FRAME_MESSAGES


class _Frame(NamedTuple):
    kind: WSMsgType
    messages: list[bytes]
    size_bytes: int


class Link:
    def __init__(
        self,
        socket: Socket,
        lane: Lane,
        silence_limit_s: float,
        deliver: Callable[[bytes], None],
    ) -> None:
        self._socket = socket
        self._lane = lane
        self._silence_limit_s = silence_limit_s
        self._deliver = deliver
        self._changed = Signal()  # of the inbox
        self._queued = Signal()
        self._lingering: asyncio.TimerHandle | None = None
        self._queue: deque[bytes] = deque()
        self._queued_bytes = 0
        self._controls: set[WSMsgType] = set()  # a ping or a pong to send
        self._is_writing = False
        self._inbox: deque[_Frame] = deque()
        self._inbox_messages = self._inbox_bytes = 0
        self._frames_handled = 0
        self._slice_left_s = SLICE_S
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

    def send(self, message: bytes, *, may_linger: bool = False) -> None:
        if self._ended.done():
            return
        self._queue.append(message)
        self._queued_bytes += len(message)
        if self._queued_bytes > MAX_QUEUED_BYTES[self._lane]:
            self.end("it does not keep up with what we send")
        elif not may_linger:
            self._queued.notify()
        elif self._lingering is None:
            self._lingering = asyncio.get_running_loop().call_later(LINGER_S, self._queued.notify)

    def end(self, reason: str) -> None:
        if not self._ended.done():
            self._ended.set_result(reason)
            self._changed.notify()

    async def run(self) -> str:
        """Carry messages both ways until the link ends, and say why it did."""
        jobs = (self._read(), self._renew_slices(), self._write(), self._ping())
        tasks = [asyncio.create_task(job) for job in jobs]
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

    @staticmethod
    async def read_all(links: Sequence["Link"]) -> None:
        """Handle all that has reached these sockets by now. What comes later cannot prolong it."""
        turns = {link: _TURNS_PER_READ * (1 + link._reads_pending()) for link in links}
        while turns:
            await asyncio.sleep(0)
            turns = {k: left - 1 for k, left in turns.items() if left > 1 and not k._is_backed_up()}
        for link, frames in [(link, link._frames_handled + len(link._inbox)) for link in links]:
            await link._handled(frames)

    @staticmethod
    async def flush_all(links: Sequence["Link"]) -> None:
        """Write what is queued. A writer that is seen in mid-write is waiting for room."""
        for link in links:
            link._queued.notify()
        while any(link._queue and not (link._is_writing or link._ended.done()) for link in links):
            await asyncio.sleep(0)
        await asyncio.sleep(0)  # uvloop gathers writes, and makes them at the end of the turn

    # Reading

    def _reads_pending(self) -> int:
        unread = bytes(4)
        if socket := self._socket.get_extra_info("socket"):
            with suppress(OSError, ValueError):  # it has just closed
                unread = fcntl.ioctl(socket.fileno(), termios.FIONREAD, unread)
        return math.ceil(int.from_bytes(unread, sys.byteorder) / _READ_BYTES)

    def _is_backed_up(self) -> bool:
        return self._inbox_messages >= MAX_INBOX_MESSAGES or self._inbox_bytes >= MAX_INBOX_BYTES

    async def _handled(self, frames: int) -> None:
        await self._changed.until(lambda: self._frames_handled >= frames or self._ended.done())

    async def _read(self) -> None:
        while True:
            await self._changed.until(lambda: not self._is_backed_up())
            received = await self._socket.receive()
            if received.type is WSMsgType.BINARY:
                frame = _Frame(received.type, _decode_frame(received.data), len(received.data))
            elif received.type in (WSMsgType.PING, WSMsgType.PONG):
                frame = _Frame(received.type, [], 0)
            else:
                await self._changed.until(lambda: not self._inbox)
                failed = received.type is WSMsgType.ERROR
                raise LinkBrokenError(str(received.data) if failed else "it closed the connection")
            self._inbox.append(frame)
            self._inbox_messages += len(frame.messages) or 1
            self._inbox_bytes += frame.size_bytes
            self._handle_some()

    async def _renew_slices(self) -> None:
        while True:
            await self._changed.until(lambda: self._slice_left_s <= 0)
            await asyncio.sleep(0)
            self._slice_left_s = SLICE_S
            self._handle_some()

    def _handle_some(self) -> None:
        # Once it has ended, its successor may be delivering already.
        while self._inbox and self._slice_left_s > 0 and not self._ended.done():
            began_s, frame = time.monotonic(), self._inbox.popleft()
            for message in frame.messages:
                self._deliver(message)
            if frame.kind is WSMsgType.PING:
                self._controls.add(WSMsgType.PONG)
                self._queued.notify()
            elif frame.kind is WSMsgType.PONG and self._pinged_s:
                self._round_trips_s.append(began_s - self._pinged_s)
                self._pinged_s = None
            self._frames_handled += 1
            self._inbox_messages -= len(frame.messages) or 1
            self._inbox_bytes -= frame.size_bytes
            self._slice_left_s -= time.monotonic() - began_s
        self._changed.notify()

    # Writing

    async def _write(self) -> None:
        # A write fails once the socket is closing, and only the reader learns why it is.
        with suppress(ConnectionError):
            while True:
                await self._queued.until(lambda: self._queue or self._controls)
                self._is_writing = True
                if self._controls:
                    data, kind = b"", self._controls.pop()
                else:
                    data, kind = self._next_frame(), WSMsgType.BINARY
                await self._socket.send_frame(data, kind)
                self._is_writing = False
                if len(data) > _LARGE_FRAME_BYTES:
                    await asyncio.sleep(0)  # encrypting it took a slice
        await self._ended

    def _next_frame(self) -> bytes:
        if self._lingering:
            self._lingering.cancel()
            self._lingering = None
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
        """Silence is counted in rounds, so that a pause of this process does not pass for it."""
        silent_s = 0
        while silent_s < self._silence_limit_s:
            if self._pinged_s is None:
                self._pinged_s = time.monotonic()
                self._controls.add(WSMsgType.PING)
                self._queued.notify()
            frames = self._frames_handled
            await asyncio.sleep(PING_INTERVAL_S)
            silent_s = 0 if self._frames_handled > frames else silent_s + PING_INTERVAL_S
        raise LinkBrokenError(f"it was silent for {self._silence_limit_s:g} s")
