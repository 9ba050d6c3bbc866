"""The generator against a server that answers when the test says so."""

import asyncio
import time
from contextlib import closing

import pytest
from aiohttp import web

from ledger.bench.engines.ledger_engine import LedgerEngine
from ledger.bench.load import generator as generator_module
from ledger.bench.load.commits import Commits
from ledger.bench.load.generator import Generator, Pace
from ledger.bench.load.workloads import KeyValues
from tests.support.waiting import until


class Node:
    def __init__(self):
        self.url = None
        self.received = []
        self.status = 200
        self.answering = asyncio.Event()

    async def submit(self, request):
        self.received.append(await request.read())
        await self.answering.wait()
        if self.status is None:
            request.transport.abort()
        return web.Response(status=self.status or 500, text="the reason")


@pytest.fixture
async def node(aiohttp_server):
    node, application = Node(), web.Application()
    application.router.add_post("/v1/txs", node.submit)
    node.url = str((await aiohttp_server(application)).make_url(""))
    yield node
    node.answering.set()


def started(node, pace, commits=None, size=10**6):
    workload, commits = KeyValues(1, size), commits or Commits(1, 0)
    generator = Generator(LedgerEngine(), workload, pace, commits, [node.url])
    generator.start()
    return closing(generator)


async def test_a_stall_does_not_move_the_open_loops_schedule(node, monkeypatch):
    monkeypatch.setattr(generator_module, "MAX_CONNECTIONS", 1)
    with started(node, Pace(batch=1, window=1, rate_per_s=1000)) as generator:
        await until(lambda: node.received)
        await asyncio.sleep(0.05)
        generator.stop()
        released_s, due = time.monotonic(), 1 + generator.unsent
        assert len(node.received) == 1
        assert due >= 40
        node.answering.set()
        await until(lambda: generator.accepted == due)
    assert node.received == KeyValues(1).txs(0, due)
    first_s = generator.intended_s[0]
    offsets_s = [intended_s - first_s for intended_s in generator.intended_s]
    assert offsets_s == pytest.approx([number / 1000 for number in range(due)], abs=1e-6)
    assert generator.intended_s[-1] < released_s


async def test_only_commits_refill_the_closed_loop(node):
    node.answering.set()
    commits = Commits(1, 0)
    with started(node, Pace(batch=1, window=5), commits) as generator:
        await until(lambda: generator.accepted == 5)
        assert len(generator.outcomes) == 5
        commits.note(0, 1, tx_count=2, time_s=0)
        assert len(generator.outcomes) == 7


@pytest.mark.parametrize(("status", "outcome"), [(429, b"-"), (None, b"?")])
async def test_what_is_not_accepted_is_counted_and_not_sent_again(node, status, outcome):
    node.status = status
    node.answering.set()
    with started(node, Pace(batch=1, window=2), size=4) as generator:
        await until(lambda: generator.is_exhausted and not generator.unanswered_requests)
    assert (generator.outcomes, generator.accepted) == (outcome * 4, 0)
    assert sorted(node.received) == sorted(KeyValues(1).txs(0, 4))
