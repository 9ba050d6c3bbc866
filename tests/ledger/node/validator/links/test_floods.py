"""A peer that wastes more than its allowance is named and cut off, and no other is."""

from types import SimpleNamespace

import pytest
from aiohttp import WSMsgType

from consensus.message import Lane
from consensus.recovery import Nudge
from ledger.node.validator.links import allowance, link
from ledger.node.validator.links.allowance import BURST_S, REFILL_SHARE, WORK_SHARE, Allowance
from tests.ledger.node.validator.links.test_mesh import Side, greet, linked, running
from tests.support.cluster import Cluster
from tests.support.waiting import until


@pytest.fixture
def sides(tmp_path):
    cluster = Cluster(tmp_path, nodes=2)
    return Side(cluster, 0), Side(cluster, 1)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now_s=0, worked_s=0)
    clock.monotonic, clock.thread_time = lambda: clock.now_s, lambda: clock.worked_s
    monkeypatch.setattr(allowance, "time", clock)
    return clock


@pytest.mark.parametrize("busy", [0, 1])
@pytest.mark.parametrize(("excess", "is_allowed"), [(0.99, True), (1.2, False)])
def test_the_allowance_is_refilled_by_time_and_by_work(clock, busy, excess, is_allowed):
    left, verdicts = Allowance(), []
    for _ in range(100):
        clock.now_s, clock.worked_s = clock.now_s + 1, clock.worked_s + busy
        verdicts.append(left.spend(excess * (REFILL_SHARE + busy * WORK_SHARE / 3), 3, 0.1))
    assert all(verdicts) == is_allowed


def test_a_quiet_peer_saves_up_no_more_than_the_burst(clock):
    left = Allowance()
    clock.now_s += 86_400
    assert left.spend(BURST_S, 3, 0.1)
    assert not left.spend(0.001, 3, 0.1)


async def test_a_flooder_is_named_and_cut_off_for_a_while(sides, monkeypatch, caplog):
    monkeypatch.setattr(link, "_BYTE_COST_S", BURST_S / 100)
    host, flooder = sides
    host.mesh.delta_ms = 100

    async def send(count):
        heard = host.heard
        for _ in range(count):
            flooder.mesh.send(None, Nudge())
        await until(lambda: host.heard == heard + count or not host.peer.links)

    async with running(*sides):
        await linked(*sides)
        await send(200)
        assert host.peer.is_connected
        host.finds_use = False
        await send(200)
        assert host.peer.is_cut_off
        assert host.heard < 300
        ups = host.ups
        await until(lambda: "429" in (flooder.peer.problem or ""))
        assert (host.ups, host.downs) == (ups, ups)
        host.peer.cut_off_until_s = 0
        await linked(*sides)
    assert caplog.text.count("node1 floods this node") == 1
    assert host.metrics.peer_floods.collect()[0].samples[0].value == 1


@pytest.mark.parametrize("order", [1, -1])
async def test_data_that_makes_no_message_is_a_flood_too(sides, monkeypatch, order):
    monkeypatch.setattr(link, "MAX_UNFRAMED_BYTES", 100_000)
    host, flooder = sides[::order]
    async with running(*sides):
        await linked(*sides)
        await greet(*sides)
        socket = flooder.peer.links[Lane.BULK]._socket
        mask = bytes([0x80, 1, 2, 3, 4] if socket._writer.use_mask else [0])
        first, more = (bytes([kind]) + mask for kind in (WSMsgType.BINARY, WSMsgType.CONTINUATION))
        socket._writer.transport.write(first + more * 100_000)
        await until(lambda: host.peer.is_cut_off)
