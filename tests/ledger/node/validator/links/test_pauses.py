"""What the timers rely on, over real TLS sockets on the node's own loop, while it is held."""

import asyncio
import socket
import threading
import time

import pytest
import uvloop

from consensus import wire
from consensus.chain.batch import NO_DIGEST, Batch
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.message import Lane
from tests.ledger.node.validator.links.test_mesh import Side, linked, running
from tests.support.cluster import PATIENCE_S, Cluster

MESSAGE = Acknowledgement(Batch(0, 0, 1, NO_DIGEST, b"").tip, bytes(64))


@pytest.mark.parametrize("writer", [0, 1])
@pytest.mark.parametrize("bursts, each", [(1, 1), (1, 400), (300, 1)])
def test_what_was_flushed_before_a_pause_is_handled_by_the_first_read_after_it(
    tmp_path, writer, bursts, each
):
    """Each loop stands still from its call's end, so neither can make up for it in a later pass."""
    cluster, paused, flushed, checked = (
        Cluster(tmp_path, nodes=2),
        *(threading.Event() for _ in range(3)),
    )
    both_linked = threading.Barrier(2, timeout=PATIENCE_S)

    async def send():
        side = Side(cluster, writer)
        async with running(side):
            await linked(side)
            await asyncio.to_thread(both_linked.wait)
            await asyncio.to_thread(paused.wait, PATIENCE_S)
            for _ in range(bursts):
                for _ in range(each):
                    side.mesh.send(None, MESSAGE)
                await side.mesh.flush_sockets()
            flushed.set()
            checked.wait(PATIENCE_S)

    async def receive():
        side = Side(cluster, 1 - writer)
        async with running(side):
            await linked(side)
            await asyncio.to_thread(both_linked.wait)
            paused.set()
            flushed.wait(PATIENCE_S)
            before = side.heard
            await side.mesh.read_sockets()
            after = side.heard
            checked.set()
        return before, after

    sender = threading.Thread(target=uvloop.run, args=[send()])
    sender.start()
    assert uvloop.run(receive()) == (0, bursts * each)
    sender.join()


@pytest.mark.parametrize("writer", [0, 1])
def test_one_read_handles_several_mebibytes_that_were_waiting(tmp_path, writer):
    cluster, size_bytes = Cluster(tmp_path, nodes=2), 5 * 1024 * 1024
    count = size_bytes // len(wire.encode(MESSAGE))
    paused, checked = threading.Event(), threading.Event()
    both_linked = threading.Barrier(2, timeout=PATIENCE_S)
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2 * size_bytes)
        if probe.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) < 1.5 * size_bytes:
            pytest.skip("needs larger socket buffers: raise net.core.rmem_max to 4 MiB")

    async def send():
        side = Side(cluster, writer)
        async with running(side):
            await linked(side)
            await asyncio.to_thread(both_linked.wait)
            await asyncio.to_thread(paused.wait, PATIENCE_S)
            for _ in range(count + count // 10):  # the rest may or may not arrive in time
                side.mesh.send(None, MESSAGE)
            await asyncio.to_thread(checked.wait, PATIENCE_S)

    async def receive():
        side = Side(cluster, 1 - writer)
        async with running(side):
            await linked(side)
            await asyncio.to_thread(both_linked.wait)
            link, end_s = side.peer.links[Lane.CONSENSUS], time.monotonic() + PATIENCE_S
            raw = link._socket.get_extra_info("socket")
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2 * size_bytes)
            paused.set()
            while link._unread_bytes() < 1.05 * size_bytes and time.monotonic() < end_s:
                time.sleep(0.01)
            before = side.heard
            await side.mesh.read_sockets()
            after = side.heard
            checked.set()
        return before, after

    sender = threading.Thread(target=uvloop.run, args=[send()])
    sender.start()
    before, after = uvloop.run(receive())
    sender.join()
    assert before == 0
    assert after >= count
