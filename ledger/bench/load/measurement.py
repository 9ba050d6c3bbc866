"""Loading a network that is up, and turning what happened into figures.

The measured span starts and ends just as a block has been executed by every node, so that an
engine with large blocks is neither helped nor hurt by where the clock cuts them.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass

import aiohttp

from ledger.bench.engines.engine import REFUSED, UNANSWERED, Engine
from ledger.bench.figures import Figures, percentile
from ledger.bench.load.audit import QUIET_S, Reconciliation, audit_blocks, drain
from ledger.bench.load.commits import Commits, watching
from ledger.bench.load.generator import Generator, Pace
from ledger.bench.load.usage import Meter, Usage, usable_cores
from ledger.bench.load.workloads import Workload
from ledger.bench.plan import BenchError, Plan

#: Takes what a run is doing, and how far along it is, from 0 to 1.
Report = Callable[[str, float], None]
SAMPLE_INTERVAL_S = 0.5
#: How long an end of the measured span waits for a block.
EDGE_TIMEOUT_S = 10


@dataclass(frozen=True)
class LoadTarget:
    engine: Engine
    session: aiohttp.ClientSession
    urls: Sequence[str]
    meter: Meter


@dataclass(frozen=True)
class _Sample:
    height: int
    usage: Usage


async def preload(target: LoadTarget, workload: Workload, pace: Pace, report: Report) -> None:
    """Commit the whole of a workload."""
    engine, session, urls = target.engine, target.session, target.urls
    async with watching(engine, session, urls) as commits:
        with closing(Generator(engine, workload, pace, commits, urls)) as generator:
            generator.start()
            while not generator.is_exhausted and await commits.more_txs(QUIET_S):
                report(f"preloading, {commits.tx_count / workload.size:.0%}", 0)
            await drain(generator, commits)
        report("checking the preload", 0)
        audit = await audit_blocks(engine, session, urls[0], workload, generator, commits)
    if audit.committed < workload.size:
        cause = f": {generator.first_complaint}" if generator.first_complaint else ""
        raise BenchError(f"{engine.name} preloaded {audit.committed} of {workload.size}{cause}")


async def measure(
    target: LoadTarget, workload: Workload, pace: Pace, plan: Plan, report: Report
) -> Figures:
    engine, session, urls = target.engine, target.session, target.urls
    async with watching(engine, session, urls) as commits:
        with closing(Generator(engine, workload, pace, commits, urls, plan.token)) as generator:
            generator.start()
            start = await _run_for(
                plan.warm_up_s, commits, target.meter, lambda _: report("warming up", 0)
            )
            if not generator.accepted and REFUSED in generator.outcomes:
                raise BenchError(f"every transaction is refused: {generator.first_complaint}")
            end = await _run_for(
                plan.duration_s, commits, target.meter, lambda share: report("measuring", share)
            )
            if generator.is_exhausted and commits.tx_count:
                raise BenchError("the run outlasted the transactions that were signed for it")
            report("draining", 1)
            await drain(generator, commits)
        report("checking the blocks", 1)
        audit = await audit_blocks(engine, session, urls[0], workload, generator, commits)
    figures = _counts(generator, audit, pace)
    _add_speed(figures, start, end, generator, commits, audit)
    _add_costs(figures, start.usage, end.usage, target.meter)
    return figures


async def _run_for(
    duration_s: float, commits: Commits, meter: Meter, report: Callable[[float], None]
) -> _Sample:
    deadline_s = time.monotonic() + duration_s
    while (left_s := deadline_s - time.monotonic()) > 0:
        report(1 - left_s / duration_s)
        await commits.until(lambda: False, min(left_s, SAMPLE_INTERVAL_S))
        meter.sample_memory()
    await commits.more_txs(EDGE_TIMEOUT_S)
    return _Sample(commits.height, meter.read())


def _counts(generator: Generator, audit: Reconciliation, pace: Pace) -> Figures:
    return Figures(
        offered_per_s=pace.rate_per_s,
        batch=pace.batch,
        window=None if pace.rate_per_s else pace.window,
        sent=len(generator.outcomes),
        accepted=generator.accepted,
        refused=generator.outcomes.count(REFUSED),
        unanswered=generator.outcomes.count(UNANSWERED),
        unsent=generator.unsent,
        committed=audit.committed,
        failed=audit.failed,
        uncommitted=audit.missing,
    )


def _add_speed(
    figures: Figures,
    start: _Sample,
    end: _Sample,
    generator: Generator,
    commits: Commits,
    audit: Reconciliation,
) -> None:
    heights = range(start.height + 1, end.height + 1)
    elapsed_s = end.usage.time_s - start.usage.time_s
    figures.tx_per_s = sum(audit.successes_by_height[height] for height in heights) / elapsed_s
    figures.blocks_per_s = len(heights) / elapsed_s
    paths = [fast for height, fast in audit.fast_path_by_height.items() if height in heights]
    figures.fast_path_share = sum(paths) / len(paths) if paths else None

    # Chosen by when they were due, not by when they committed, which would drop the slowest.
    latencies_ms = []
    for number, height in audit.successes():
        node, intended_s = generator.route(number)
        if start.usage.time_s <= intended_s < end.usage.time_s:
            latencies_ms.append((commits.times_s[node][height] - intended_s) * 1000)
    latencies_ms.sort()
    figures.p50_ms, figures.p99_ms = percentile(latencies_ms, 50), percentile(latencies_ms, 99)


def _add_costs(figures: Figures, start: Usage, end: Usage, meter: Meter) -> None:
    elapsed_s = end.time_s - start.time_s
    core_s, txs = elapsed_s * usable_cores(), figures.tx_per_s * elapsed_s

    def per_tx(amount: float) -> float | None:
        return amount / txs if txs and amount else None

    generator_s = end.generator_cpu_s - start.generator_cpu_s
    figures.generator_cpu_share = generator_s / core_s
    figures.stolen_cpu_share = (end.stolen_s - start.stolen_s) / core_s
    figures.generator_cpu_us_per_tx = per_tx(generator_s * 1e6)
    if meter.sees_nodes:
        cluster_s = end.cluster_cpu_s - start.cluster_cpu_s
        figures.cluster_cpu_share = cluster_s / core_s
        figures.cpu_us_per_tx = per_tx(cluster_s * 1e6)
        figures.disk_bytes_per_tx = per_tx(end.disk_bytes - start.disk_bytes)
        figures.network_bytes_per_tx = per_tx(end.network_bytes - start.network_bytes) or None
        figures.heap_bytes = meter.peak_heap_bytes or None
        figures.resident_bytes = meter.peak_resident_bytes
