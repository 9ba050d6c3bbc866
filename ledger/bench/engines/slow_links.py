"""A program that relays loopback connections, and holds back what passes in either direction.

    python slow_links.py DELAY_MS PORT:TARGET_PORT ...

It is a process of its own, so that its work neither delays the generator nor counts as a node's.
"""

import asyncio
import socket
import sys
import time
from collections import deque
from typing import cast

import uvloop

HOST = "127.0.0.1"
#: The event loop's timers are no finer, and a shorter one would fire at once.
_TIMER_RESOLUTION_S = 0.001


class _End(asyncio.Protocol):
    """One side of a relayed connection. What it reads, the far side writes after the delay."""

    far: "_End"

    def __init__(self, delay_s: float) -> None:
        self.transport: asyncio.Transport
        self._delay_s = delay_s
        #: Each piece with the time at which it is due. An empty one ends the stream.
        self._held: deque[tuple[float, bytes]] = deque()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._held.append((time.monotonic() + self._delay_s, data))
        if len(self._held) == 1:
            self._release()

    def connection_lost(self, error: Exception | None) -> None:
        self.data_received(b"")

    def pause_writing(self) -> None:
        self.far.transport.pause_reading()

    def resume_writing(self) -> None:
        self.far.transport.resume_reading()

    def _release(self) -> None:
        while self._held:
            if (left_s := self._held[0][0] - time.monotonic()) > 0:
                wait_s = max(left_s, _TIMER_RESOLUTION_S)
                asyncio.get_running_loop().call_later(wait_s, self._release)
                return
            _, data = self._held.popleft()
            if not data:
                self.far.transport.close()
            elif not self.far.transport.is_closing():
                self.far.transport.write(data)


async def _relay(accepted: socket.socket, target_port: int, delay_s: float) -> None:
    loop = asyncio.get_running_loop()
    near, far = _End(delay_s), _End(delay_s)
    near.far, far.far = far, near
    try:
        await loop.create_connection(lambda: far, HOST, target_port)
    except OSError:
        accepted.close()
    else:
        await loop.connect_accepted_socket(lambda: near, accepted)


async def _listen(port: int, target_port: int, delay_s: float) -> None:
    with socket.create_server((HOST, port)) as listener:
        listener.setblocking(False)
        while True:
            accepted, _ = await asyncio.get_running_loop().sock_accept(listener)
            await _relay(accepted, target_port, delay_s)


async def _serve(delay_ms: str, *routes: str) -> None:
    async with asyncio.TaskGroup() as relays:
        for route in routes:
            port, target_port = map(int, route.split(":"))
            relays.create_task(_listen(port, target_port, int(delay_ms) / 1000))


if __name__ == "__main__":
    uvloop.run(_serve(*sys.argv[1:]))
