"""One open connection to a peer, on one lane.

A WebSocket frame holds a few messages, so that a burst costs one write. Frames are taken from the
socket as they come, into an inbox, and handled for a time slice in each pass of the event loop. So
no peer holds up another, and it is known how much of what has arrived is still to be handled.
"""

import asyncio
import fcntl
import math
import ssl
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
from ledger.node.net.fairness import TimeSlicer
from ledger.util.metered_tls import MeteredTls
from ledger.util.signal import Signal

Socket = ClientWebSocketResponse | web.WebSocketResponse

MAX_FRAME_MESSAGES = 16
#: A link with more than this waiting to be sent is reset; reconnecting sends what still matters.
MAX_QUEUED_BYTES = {Lane.CONSENSUS: 16 * 1024 * 1024, Lane.BULK: 64 * 1024 * 1024}
#: With this much in its inbox a link is backed up, and stops reading from its socket.
MAX_INBOX_MESSAGES = 2048
MAX_INBOX_BYTES = 4 * 1024 * 1024
#: A message that is in no hurry waits this long for another to share its frame.
LINGER_S = 0.01
PING_INTERVAL_S = 1
#: A read waits for no more from a peer that has wasted this much time since the read began.
READ_PATIENCE_S = 0.05
#: Any message may meet a garbage collection, so one counts for at most this much: against the
#: peer's allowance, and against a read's patience.
_MOST_WASTE_S, _MOST_PATIENCE_S = 0.1, READ_PATIENCE_S / 8
#: What TLS and aiohttp spend on a byte, before the link can time it.
_BYTE_COST_S = 3e-9
#: A frame without messages counts as far more than it costs: an honest peer sends two a second.
_PING_COST_S = 0.001
#: A peer can make TLS records and frame fragments that never add up to a message. A record weighs
#: its size and the first figure, and so much weight may be on its way to the inbox.
_RECORD_WEIGHT, MAX_UNFRAMED_BYTES = 128, 8 * 1024 * 1024
#: A socket that has data, and gives none in so many passes of the event loop, is closing.
_STUCK_PASSES = 32
_LARGE_FRAME_BYTES = 64 * 1024
_DELAYS_KEPT = 10

_decode_frame = msgspec.msgpack.Decoder(
    Annotated[list[bytes], msgspec.Meta(max_length=MAX_FRAME_MESSAGES)]
).decode


class LinkBrokenError(Exception):
    """The link is of no further use, for the reason given."""


def max_frame_bytes(lane: Lane) -> int:
    return MAX_MESSAGE_BYTES[lane] + 8 * MAX_FRAME_MESSAGES


def _messages_in(frame: bytes) -> list[bytes]:
    try:
        return _decode_frame(frame)
    except msgspec.DecodeError as error:
        raise MalformedMessageError(str(error)) from None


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
        slicer: TimeSlicer,
        deliver: Callable[[bytes], bool],
        count_waste: Callable[[float], None],
    ) -> None:
        """`deliver` says whether a message was of use. `count_waste` gets the time of the rest."""
        self._socket = socket
        self._lane = lane
        self._silence_limit_s = silence_limit_s
        self._slicer = slicer
        self._deliver = deliver
        self._count_waste = count_waste
        self._wasted_s = 0.0
        self._is_wasteful = False
        self._tls: MeteredTls | None = socket.get_extra_info("ssl_object")  # unless it has closed
        self._unframed_bytes = 0
        if self._tls:
            self._tls.on_record = self._count_record
        self._changed = Signal()  # of the inbox
        self._queued = Signal()
        self._lingering: asyncio.TimerHandle | None = None
        self._queue: deque[bytes] = deque()
        self._queued_bytes = 0
        self._controls: set[WSMsgType] = set()  # a ping or a pong to send
        self._is_receiving = self._is_writing = False
        self._inbox: deque[_Frame] = deque()
        self._inbox_messages = self._inbox_bytes = 0
        self._frames_handled = 0
        self._pinged_s: float | None = None
        self._round_trips_s: deque[float] = deque(maxlen=_DELAYS_KEPT)
        self._ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    @property
    def delay_ms(self) -> float | None:
        """Half the longest recent round trip, counting a ping that is still unanswered."""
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
        jobs = (self._read(), self._handle_backlog(), self._write(), self._ping())
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            ends: list[asyncio.Future[Any]] = [self._ended, *tasks]
            done, _ = await asyncio.wait(ends, return_when="FIRST_COMPLETED")
            for finished in done:
                finished.result()
            return self._ended.result()
        except (LinkBrokenError, ConnectionError) as error:
            return str(error)
        except MalformedMessageError as error:
            return f"it sent a malformed message: {error}"
        finally:
            self.end("closed")
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def read_arrived(self) -> None:
        """Return when all that has reached the socket by now is handled.

        That data is followed through TLS, aiohttp and the inbox, however long each takes.
        The wait ends sooner only if the link does, or if the peer wastes `READ_PATIENCE_S`. Such a
        peer is not waited for again until its inbox has been empty.
        """
        limit_s, tls, stuck_passes = self._wasted_s + READ_PATIENCE_S, self._tls, 0

        def is_over() -> bool:
            self._is_wasteful |= self._wasted_s > limit_s and bool(self._inbox)
            return self._is_wasteful or self._wasted_s > limit_s or self._ended.done()

        async def until(holds: Callable[[], bool]) -> bool:
            await self._changed.until(lambda: is_over() or holds())
            return not is_over()

        arrived_bytes = tls.taken_bytes + tls.incoming.pending + self._unread_bytes() if tls else 0
        while tls and (taken_bytes := tls.taken_bytes) < arrived_bytes:
            if not await until(lambda: not self._is_backed_up()):
                return
            await asyncio.sleep(0)
            stuck_passes = 0 if tls.taken_bytes > taken_bytes else stuck_passes + 1
            if stuck_passes == _STUCK_PASSES:
                self.end("it closed the connection")
        # The reader wakes first if aiohttp has frames, and waits there again only when it has none.
        await asyncio.sleep(0)
        while not self._is_receiving and await until(lambda: not self._is_backed_up()):
            await asyncio.sleep(0)
        frames = self._frames_handled + len(self._inbox)
        await until(lambda: self._frames_handled >= frames)

    @staticmethod
    async def flush_all(links: Sequence["Link"]) -> None:
        """Write what is queued, except on links whose sockets are full."""
        for link in links:
            link._queued.notify()
        while any(link._queue and not (link._is_writing or link._ended.done()) for link in links):
            await asyncio.sleep(0)
        await asyncio.sleep(0)  # uvloop gathers writes, and makes them at the end of the pass

    # Reading

    def _unread_bytes(self) -> int:
        unread = bytes(4)
        if socket := self._socket.get_extra_info("socket"):
            with suppress(OSError, ValueError):  # it has just closed
                unread = fcntl.ioctl(socket.fileno(), termios.FIONREAD, unread)
        return int.from_bytes(unread, sys.byteorder)

    def _is_backed_up(self) -> bool:
        return self._inbox_messages >= MAX_INBOX_MESSAGES or self._inbox_bytes >= MAX_INBOX_BYTES

    def _count_record(self, size_bytes: int) -> None:
        self._unframed_bytes += size_bytes + _RECORD_WEIGHT
        if self._unframed_bytes > MAX_UNFRAMED_BYTES:
            self.end("it sent data that makes no message")
            self._count_waste(math.inf)
            raise ssl.SSLError

    async def _read(self) -> None:
        while True:
            await self._changed.until(lambda: not self._is_backed_up())
            self._is_receiving = True
            received = await self._socket.receive()
            self._is_receiving = False
            if received.type is WSMsgType.BINARY:
                frame = _Frame(received.type, _messages_in(received.data), len(received.data))
            elif received.type in (WSMsgType.PING, WSMsgType.PONG):
                frame = _Frame(received.type, [], 0)
            else:
                await self._changed.until(lambda: not self._inbox)
                failed = received.type is WSMsgType.ERROR
                raise LinkBrokenError(str(received.data) if failed else "it closed the connection")
            framed_bytes = frame.size_bytes * 9 // 8 + 4 * _RECORD_WEIGHT
            self._unframed_bytes = max(0, self._unframed_bytes - framed_bytes)
            self._inbox.append(frame)
            self._inbox_messages += len(frame.messages) or 1
            self._inbox_bytes += frame.size_bytes
            self._handle_some()

    async def _handle_backlog(self) -> None:
        while True:
            await self._changed.until(lambda: self._inbox)
            await asyncio.sleep(0)
            self._handle_some()

    def _handle_some(self) -> None:
        # Once it has ended, its successor may be delivering already.
        while self._inbox and not self._ended.done() and self._slicer.admit():
            frame = self._inbox.popleft()
            if frame.kind is WSMsgType.PING:
                self._controls.add(WSMsgType.PONG)
                self._queued.notify()
            elif frame.kind is WSMsgType.PONG and self._pinged_s:
                self._round_trips_s.append(time.monotonic() - self._pinged_s)
                self._pinged_s = None
            self._deliver_all(frame.messages)
            self._frames_handled += 1
            self._inbox_messages -= len(frame.messages) or 1
            self._inbox_bytes -= frame.size_bytes
            self._is_wasteful &= bool(self._inbox)
        self._changed.notify()

    def _deliver_all(self, messages: list[bytes]) -> None:
        """Deliver a frame's messages, and account for the time that each takes."""
        if not messages:
            self._waste(_PING_COST_S)
        began_s = time.thread_time()
        for message in messages:
            was_useful = False
            try:
                was_useful = self._ended.done() or self._deliver(message)
            finally:  # a malformed message can take as long as any
                ended_s = time.thread_time()
                cost_s, began_s = ended_s - began_s, ended_s
                self._slicer.charge(cost_s)
                if not was_useful:
                    self._waste(min(cost_s, _MOST_WASTE_S) + len(message) * _BYTE_COST_S)

    def _waste(self, cost_s: float) -> None:
        self._wasted_s += min(cost_s, _MOST_PATIENCE_S)
        self._count_waste(cost_s)

    # Writing

    async def _write(self) -> None:
        # A write fails once the socket is closing, and only the reader learns why it is.
        with suppress(OSError, RuntimeError):  # uvloop raises the latter for a closed socket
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
        """Ping, and end a silent link. Counting pings keeps our own pause from being silence."""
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
