"""A corrupt validator's end of a link. It shares the format with a node's links, and no code."""

import asyncio
from contextlib import suppress

import aiohttp
import msgspec

from consensus import wire
from ledger.home import tls
from ledger.node.validator.links.greeting import PATHS, features_in, own_greeting

#: The first byte of a WebSocket frame.
BINARY, CLOSE, PING = 0x82, 0x88, 0x89
MAX_FRAME_MESSAGES = 16
REDIAL_S = 0.3
SEND_BUFFER_BYTES = 128 * 1024


def websocket_frame(data, first_byte=BINARY):
    """As a client sends it. Its mask is of zeros, which leaves the data as it is."""
    size = len(data)
    length = bytes([0x80 | size]) if size < 126 else b"\xff" + size.to_bytes(8)
    return bytes([first_byte]) + length + bytes(4) + data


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
    return [websocket_frame(msgspec.msgpack.encode(frame)) for frame in frames]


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
        self._response = None  # to the handshake
        self._transport = None

    @property
    def is_up(self):
        return self._transport is not None and not self._transport.is_closing()

    def understands(self, kind):
        return kind not in wire.FEATURES or wire.FEATURES[kind] in self._features

    def send(self, message):
        if self.is_up and self.understands(type(message)):
            self._transport.write(*frames_of([message]))

    async def pour(self, frames):
        """Write whole frames, and wait for room for more. A link that is down drops them.

        This goes past aiohttp, which takes longer to send a frame than a node takes to read it.
        """
        if self.is_up:
            self._transport.write(frames)
        await asyncio.sleep(0)
        while not self.is_up or self._transport.get_write_buffer_size() > SEND_BUFFER_BYTES:
            await asyncio.sleep(0.002 if self.is_up else 0.1)

    def hang_up(self):
        if self.is_up:
            self._transport.abort()

    async def run(self, listener):
        while True:
            async with aiohttp.ClientSession(middlewares=[self._keep_response]) as session:
                with suppress(aiohttp.ClientError, OSError):
                    opened = await session.ws_connect(
                        self.url, headers=self.greeting, ssl=self.context, max_msg_size=0
                    )
                    await self._carry(opened, listener)
            await asyncio.sleep(REDIAL_S)

    async def _keep_response(self, request, send):
        self._response = await send(request)
        return self._response

    async def _carry(self, opened, listener):
        self._features = features_in(self._response.headers)
        self._transport = self._response.connection.transport
        listener.link_up(self)
        try:
            async for frame in opened:
                if frame.type is aiohttp.WSMsgType.BINARY:
                    for data in msgspec.msgpack.decode(frame.data):
                        listener.receive(self, wire.decode(data))
        finally:
            self.hang_up()
            self._transport = None
            listener.link_down(self)
