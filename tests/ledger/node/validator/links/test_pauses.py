"""What the timers rely on, over real TLS sockets on the node's own loop, while it is held."""

import asyncio
import threading

import pytest
import uvloop

from consensus.chain.batch import NO_DIGEST, Batch
from consensus.gossip.acknowledgements import Acknowledgement
from tests.ledger.node.validator.links.test_mesh import Side, linked, running
from tests.support.cluster import PATIENCE_S, Cluster

MESSAGE = Acknowledgement(Batch(0, 0, 1, NO_DIGEST, b"").tip, bytes(64))


@pytest.mark.parametrize("writer", [0, 1])
@pytest.mark.parametrize("bursts, each", [(1, 1), (1, 400), (300, 1)])
def test_what_was_flushed_before_a_pause_is_handled_by_the_first_read_after_it(
    tmp_path, writer, bursts, each
):
    """Each loop stands still from its call's end, so neither can make up for it in a later turn."""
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
