"""A corrupt validator's end of a link. It shares the format with a node's links, and no code."""

import asyncio
import socket
from contextlib import suppress

import aiohttp
import msgspec

from consensus import wire
from ledger.home import tls
from ledger.node.validator.links.greeting import PATHS, features_in, own_greeting

MAX_FRAME_MESSAGES = 16
REDIAL_S = 0.3
#: So that little of a flood is still on its way once it has stopped.
SEND_BUFFER_BYTES = 128 * 1024


def frames_of(messages):
    """Pack the messages, which are of one lane, into as few frames as a node accepts."""
    frames, room = [], 0
    for message in messages:
        data = wire.encode(message)
        if len(data) > room or len(frames[-1]) == MAX_FRAME_MESSAGES:
            frames.append([])
            room = wire.MAX_MESSAGE_BYTES[message.lane]
        frames[-1].append(data)
        room -= len(data)
    return [msgspec.msgpack.encode(frame) for frame in frames]


class Link:
    """Dials one lane of a cluster's node with another node's keys, and again whenever it breaks."""

    def __init__(self, cluster, own, peer, lane):
        home = cluster.homes[own]
        genesis = home.load_genesis()
        self.own, self.peer, self.lane = own, peer, lane
        self.url = f"wss://127.0.0.1:{cluster.peer_port(peer)}{PATHS[lane]}"
        self.context = tls.client_context(home, genesis.validators[peer].as_card())
        self.greeting = own_greeting(genesis.hash, home.load_config().app)
        self._features = []
        self._socket = None
        self._queue = asyncio.Queue()

    @property
    def is_up(self):
        return self._socket is not None

    def understands(self, kind):
        return kind not in wire.FEATURES or wire.FEATURES[kind] in self._features

    def send(self, message):
        if self.is_up and self.understands(type(message)):
            self._queue.put_nowait(message)

    async def send_frame(self, data, kind=aiohttp.WSMsgType.BINARY):
        """Wait for room in the socket. While the link is down, the frame is dropped."""
        with suppress(ConnectionError):
            if self.is_up:
                await self._socket.send_frame(data, kind)
        await asyncio.sleep(0 if self.is_up else 0.01)

    def hang_up(self):
        if self.is_up:
            with suppress(OSError, AttributeError):  # the node has hung up first
                self._socket.get_extra_info("socket").shutdown(socket.SHUT_RDWR)

    async def run(self, listener):
        while True:
            async with aiohttp.ClientSession(middlewares=[self._read_features]) as session:
                with suppress(aiohttp.ClientError, OSError):
                    opened = await session.ws_connect(
                        self.url, headers=self.greeting, ssl=self.context, max_msg_size=0
                    )
                    await self._carry(opened, listener)
            await asyncio.sleep(REDIAL_S)

    async def _read_features(self, request, send):
        response = await send(request)
        self._features = features_in(response.headers)
        return response

    async def _carry(self, opened, listener):
        if raw := opened.get_extra_info("socket"):
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
        self._socket, self._queue = opened, asyncio.Queue()
        writing = asyncio.create_task(self._write())
        listener.link_up(self)
        try:
            async for frame in opened:
                if frame.type is aiohttp.WSMsgType.BINARY:
                    for data in msgspec.msgpack.decode(frame.data):
                        listener.receive(self, wire.decode(data))
        finally:
            writing.cancel()
            self._socket = None
            listener.link_down(self)

    async def _write(self):
        while True:
            messages = [await self._queue.get()]
            messages += [self._queue.get_nowait() for _ in range(self._queue.qsize())]
            for frame in frames_of(messages):
                await self.send_frame(frame)
