"""Input that waits for time slices arrives whole and in order, and only as fast as it is wanted."""

import asyncio
import os
import socket

from ledger.node.net.fairness import TimeSlicer
from ledger.node.net.intake import Intake
from tests.support.cluster import PATIENCE_S
from tests.support.waiting import happens


class Collector(asyncio.Protocol):
    def __init__(self, pauses=False):
        self.received, self.ended, self._pauses = bytearray(), asyncio.Event(), pauses

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        self.received += data
        if self._pauses:
            self._pauses = False
            self.transport.pause_reading()

    def connection_lost(self, _):
        self.ended.set()


async def sending(data, served):
    ours, theirs = socket.socketpair()
    intake = Intake(served, TimeSlicer(slice_s=1e-5), "client")
    await asyncio.get_running_loop().connect_accepted_socket(lambda: intake, ours)
    _, writer = await asyncio.open_connection(sock=theirs)
    writer.write(data)
    writer.close()
    return intake


async def test_a_pause_that_the_next_protocol_asks_for_stands():
    data, served = os.urandom(2_000_000), Collector(pauses=True)
    await sending(data, served)
    for _ in range(1000):
        await asyncio.sleep(0)
    assert 0 < len(served.received) <= 256 * 1024
    served.transport.resume_reading()
    assert await happens(served.ended)
    assert served.received == data


async def test_stepping_aside_loses_nothing_that_was_waiting():
    data, served = os.urandom(2_000_000), Collector()
    intake = await sending(data, served)
    async with asyncio.timeout(PATIENCE_S):
        while not served.received:
            await asyncio.sleep(0)
    intake.step_aside()
    assert await happens(served.ended)
    assert served.received == data
