"""One run: one engine at one load, on a cluster of its own or on a running network."""

import math
import time
from dataclasses import dataclass

import aiohttp

from ledger.bench.engines.cluster import Cluster, new_cluster
from ledger.bench.engines.engine import Engine
from ledger.bench.engines.ledger_engine import read_status, runs_accounts
from ledger.bench.figures import Figures
from ledger.bench.load.generator import Pace
from ledger.bench.load.measurement import EDGE_TIMEOUT_S, LoadTarget, Report, measure, preload
from ledger.bench.load.usage import Meter, usable_cores
from ledger.bench.load.workloads import KeyValues, Senders, Workload, time_one_verify_s
from ledger.bench.plan import FULL_BATCH_TXS, BenchError, Plan

#: Signatures slow a cluster down, so a smaller window keeps it just as busy.
SIGNED_WINDOW = 4_000
MAX_SIGNED_TXS = 3_000_000
_STARTING_BALANCE = 10**9


@dataclass(frozen=True)
class BenchRun:
    """Runs with the same `seed` send the same kvstore transactions."""

    engine: Engine
    session: aiohttp.ClientSession
    plan: Plan
    rate_per_s: float | None
    seed: int
    report: Report

    async def execute(self) -> Figures:
        if self.plan.urls:
            return await self._on_running_network()
        if self.plan.app == "accounts":
            return await self._with_transfers()
        with new_cluster(self.engine, self.session, self.plan) as cluster:
            await self._start(cluster)
            if self.plan.preload:
                keys = KeyValues(self.seed + 1, self.plan.preload)
                pace = Pace(min(FULL_BATCH_TXS, self.engine.max_batch), self.engine.window)
                await preload(self._target(cluster), keys, pace, self.report)
            return await self._load(cluster, KeyValues(self.seed), self._pace(self.engine.window))

    async def _with_transfers(self) -> Figures:
        live, pace = self.plan.nodes - self.plan.dead, self._pace(SIGNED_WINDOW)
        verify_s = time_one_verify_s()
        limit_per_s = usable_cores() / (live * verify_s)
        count = self._signed_count(pace, limit_per_s)
        senders = _senders_for(pace, live)
        state = {"balances": dict.fromkeys(senders.addresses, _STARTING_BALANCE)}
        with new_cluster(self.engine, self.session, self.plan, state) as cluster:
            await self._start(cluster)
            self.report("signing", 0)
            chain_id = (await read_status(self.session, cluster.urls[0])).chain_id
            figures = await self._load(cluster, await senders.transfers(chain_id, count), pace)
        figures.verify_us = verify_s * 1e6
        figures.signature_limit_per_s = limit_per_s
        figures.signature_limit_share = figures.tx_per_s / limit_per_s
        return figures

    async def _on_running_network(self) -> Figures:
        urls = self.plan.urls
        chain_id, *others = {(await read_status(self.session, url)).chain_id for url in urls}
        if others:
            raise BenchError(f"the nodes are on different chains: {chain_id} and {others[0]}")
        workload: Workload
        if await runs_accounts(self.session, urls[0]):
            self.report("signing", 0)
            pace = self._pace(SIGNED_WINDOW)
            count = self._signed_count(pace, 1 / time_one_verify_s())
            workload = await _senders_for(pace, len(urls)).writes(chain_id, count)
        else:
            workload, pace = KeyValues(self.seed), self._pace(self.engine.window)
        target = LoadTarget(self.engine, self.session, urls, Meter([]))
        return await measure(target, workload, pace, self.plan, self.report)

    async def _start(self, cluster: Cluster) -> None:
        self.report("starting", 0)
        await cluster.start()

    async def _load(self, cluster: Cluster, workload: Workload, pace: Pace) -> Figures:
        live = self.plan.nodes - self.plan.dead
        for index in range(live, self.plan.nodes):
            cluster.kill(index)
        figures = await measure(self._target(cluster), workload, pace, self.plan, self.report)
        if self.plan.preload and figures.tx_per_s:
            self.report("restarting a node", 1)
            figures.restart_s = await self._time_restart(cluster, live - 1)
        if self.plan.dead and figures.tx_per_s:
            self.report("catching up", 1)
            figures.catch_up_per_s = figures.committed / await self._time_catch_up(cluster, live)
            figures.catch_up_ratio = figures.catch_up_per_s / figures.tx_per_s
        return figures

    async def _time_restart(self, cluster: Cluster, index: int) -> float:
        height = await self.engine.height(self.session, cluster.urls[index])
        cluster.kill(index)
        started_s = time.monotonic()
        cluster.launch(index)
        await cluster.until_height(index, height)
        await cluster.until_ready(index)
        return time.monotonic() - started_s

    async def _time_catch_up(self, cluster: Cluster, index: int) -> float:
        height = await self.engine.height(self.session, cluster.urls[0])
        started_s = time.monotonic()
        cluster.launch(index)
        await cluster.until_height(index, height)
        return time.monotonic() - started_s

    def _target(self, cluster: Cluster) -> LoadTarget:
        urls = [cluster.urls[index] for index in cluster.running]
        meter = Meter([process.family() for process in cluster.running.values()])
        return LoadTarget(self.engine, self.session, urls, meter)

    def _pace(self, usual_window: int) -> Pace:
        batch = min(self.plan.batch_at(self.rate_per_s), self.engine.max_batch)
        window = self.plan.window or max(usual_window, batch)
        return Pace(min(batch, window), window, self.rate_per_s)

    def _signed_count(self, pace: Pace, limit_per_s: float) -> int:
        """Enough for a cluster that does nothing but verify, or for an open loop's schedule."""
        span_s = self.plan.warm_up_s + self.plan.duration_s
        if pace.rate_per_s:
            count = pace.rate_per_s * (span_s + 2 * EDGE_TIMEOUT_S + 1) + pace.batch
        else:
            count = limit_per_s * (span_s + 1) + 4 * pace.window
        if count > MAX_SIGNED_TXS:
            raise BenchError(
                f"this run needs over {MAX_SIGNED_TXS:,} signed transactions; make it shorter"
            )
        return math.ceil(count)


def _senders_for(pace: Pace, nodes: int) -> Senders:
    """So many that each always meets the same node, and its nonces leave a window apart."""
    turn = pace.batch * nodes
    return Senders(math.ceil(pace.window / turn) * turn)
