"""The rules by which clients share a node, on a clock that the tests move."""

import asyncio
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import pytest
from aiohttp import web

from ledger.errors import BusyError
from ledger.node.api import answers
from ledger.node.api.sharing import share_among_clients
from ledger.node.net import connections, fairness, listening
from ledger.node.net.fairness import SLICE_S, Quota, TimeSlicer
from ledger.util.hostport import HostPort
from tests.support.cluster import free_base_port
from tests.support.waiting import happens
from tests.support.wires import get


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now_s=1.0)
    monkeypatch.setattr(fairness, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    return clock


def start_work(slicer, clock, done, client, count, cost_s=0.4 * SLICE_S):
    async def work():
        await slicer.wait(client)
        clock.now_s += cost_s
        done.append(client)

    return [asyncio.create_task(work()) for _ in range(count)]


async def test_a_flood_never_holds_the_loop_for_much_more_than_a_slice(clock):
    done, longest_s = [], 0
    start_work(TimeSlicer(), clock, done, "flood", 1000)
    while len(done) < 1000:
        before_s = clock.now_s
        await asyncio.sleep(0)
        longest_s = max(longest_s, clock.now_s - before_s)
    assert 0 < longest_s < 3 * SLICE_S


async def test_a_newcomer_does_not_wait_behind_a_flood(clock):
    slicer, done = TimeSlicer(), []
    flood = start_work(slicer, clock, done, "flood", 1000)
    await flood[100]
    arrived_at = len(done)
    await asyncio.gather(*flood, *start_work(slicer, clock, done, "newcomer", 1))
    assert done.index("newcomer") < arrived_at + 20


async def test_an_overrun_is_paid_out_of_the_slices_that_follow(clock):
    slicer, passes = TimeSlicer(), 0
    assert slicer.admit()
    slicer.charge(20.5 * SLICE_S)
    assert not slicer.admit()
    waiting = asyncio.create_task(slicer.wait())
    while not waiting.done():
        passes += 1
        await asyncio.sleep(0)
    assert 20 <= passes <= 23


@pytest.mark.parametrize("rounds", range(1, 6))
async def test_those_who_leave_the_queue_do_not_block_it(clock, rounds):
    slicer, done = TimeSlicer(), []
    leaving = start_work(slicer, clock, done, "leaving", 100)
    for _ in range(rounds):
        await asyncio.sleep(0)
    for task in leaving:
        task.cancel()
    await asyncio.wait_for(asyncio.gather(*start_work(slicer, clock, done, "staying", 50)), 30)
    assert slicer._called == 0


async def test_each_client_leaves_some_of_a_quota_for_the_next():
    quota = Quota(64, "things")

    def take_all(client, stack):
        fairness.serve(client, TimeSlicer())
        taken = 0
        with suppress(BusyError):
            while taken <= 64:
                stack.enter_context(quota.hold())
                taken += 1
        return taken

    for _ in range(2):
        with ExitStack() as stack:
            assert [take_all(client, stack) for client in "abcd"] == [56, 7, 1, 0]


def test_an_ipv6_network_is_one_client():
    hosts = ["2001:db8::1", "2001:db8::ffff:2", "2001:db8:0:1::1", "192.0.2.1", "192.0.2.2"]
    assert len({connections.client_at(host) for host in hosts}) == 4


@pytest.fixture
async def port():
    async def large(_):
        return web.Response(body=bytes(32 * 1024 * 1024))

    api, port = web.Application(), free_base_port(1)
    api.middlewares.append(share_among_clients(api))
    api.router.add_get("/large", large)
    async with listening.listening(api, HostPort("127.0.0.1", port), None, 8, 1024, "api.listen"):
        yield port


async def test_a_connection_that_never_finishes_a_request_is_dropped(port, monkeypatch):
    monkeypatch.setattr(connections, "IDLE_TIMEOUT_S", 0.1)
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(b"GET / HTTP/1.1\r\nHo")
    assert await asyncio.wait_for(reader.read(), 60) == b""
    writer.close()


async def test_a_client_that_never_reads_its_answer_is_dropped(port, monkeypatch):
    monkeypatch.setattr(answers, "SEND_TIMEOUT_S", 0.1)
    dropped, drop = asyncio.Event(), connections.Connection.drop
    monkeypatch.setattr(connections.Connection, "drop", lambda self: (drop(self), dropped.set()))
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(get("/large"))
    assert await happens(dropped)
    assert len(await reader.read()) < 32 * 1024 * 1024
    writer.close()
