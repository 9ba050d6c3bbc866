"""A whole benchmark: each load in rounds, and within a round each engine in turn."""

import asyncio
import secrets
import signal
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import aiohttp
import uvloop

from ledger.bench.engines.comet_engine import CometEngine, comet_version
from ledger.bench.engines.comet_tuning import TUNINGS
from ledger.bench.engines.engine import Engine
from ledger.bench.engines.ledger_engine import LedgerEngine
from ledger.bench.figures import Figures, combine, least_disturbed
from ledger.bench.load.usage import Hardware
from ledger.bench.plan import Plan, Rate
from ledger.bench.run import BenchRun

#: Takes the run's name, what it is doing, and the share of the whole benchmark that is done.
Progress = Callable[[str, str, float], None]
_COMPARED = ("tx_per_s", "p50_ms", "p99_ms", "cpu_us_per_tx")


@dataclass
class Comparison:
    """Every engine's rounds at one load. Without a rate, the load is the closed loop."""

    rate: Rate | None
    rounds: dict[str, list[Figures]] = field(default_factory=dict)

    @property
    def load(self) -> str:
        return f"open loop at {self.rate}" if self.rate else "closed loop"

    @property
    def figures(self) -> dict[str, Figures]:
        return {engine: combine(rounds) for engine, rounds in self.rounds.items()}

    @property
    def ratios(self) -> dict[str, dict[str, float | None]]:
        """Ledger's figure over each other engine's, and over the best of theirs for that figure."""
        others = self.figures
        ours = others.pop(LedgerEngine.name, None)
        if not (ours and others):
            return {}
        ratios: dict[str, dict[str, float | None]] = {}
        for name in _COMPARED:
            theirs = {engine: getattr(figures, name) for engine, figures in others.items()}
            best = max if name == "tx_per_s" else min
            theirs["cometbft best"] = best(filter(None, theirs.values()), default=None)
            own = getattr(ours, name)
            for engine, value in theirs.items():
                ratios.setdefault(engine, {})[name] = (
                    own / value if value and own is not None else None
                )
        return ratios


@dataclass
class Results:
    plan: Plan
    machine: Hardware
    cometbft_version: str | None
    comparisons: list[Comparison] = field(default_factory=list)

    @property
    def curves(self) -> dict[str, list[Figures]]:
        """Each engine's figures at every load."""
        curves: dict[str, list[Figures]] = {}
        for comparison in self.comparisons:
            for engine, figures in comparison.figures.items():
                curves.setdefault(engine, []).append(figures)
        return curves

    @property
    def lost(self) -> int:
        """How many transactions Ledger accepted and did not commit."""
        runs = (run for each in self.comparisons for run in each.rounds.get(LedgerEngine.name, ()))
        return sum(run.uncommitted for run in runs)


def run_benchmark(plan: Plan, progress: Progress) -> Results:
    """Raises KeyboardInterrupt after Ctrl-C, SIGTERM or SIGHUP, once everything is cleaned up."""

    async def run() -> Results:
        task = asyncio.current_task()
        assert task
        under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if not (number == signal.SIGHUP and under_nohup):
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout()) as session:
            return await _Suite(plan, session, progress).run()

    try:
        return uvloop.run(run())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None


class _Suite:
    def __init__(self, plan: Plan, session: aiohttp.ClientSession, progress: Progress) -> None:
        self._plan = plan
        self._session = session
        self._progress = progress
        self._engines: list[Engine] = [LedgerEngine(plan.delta_ms)]
        if plan.cometbft:
            names = dict.fromkeys(plan.tunings or TUNINGS)
            self._engines += [CometEngine(plan.cometbft, TUNINGS[name]) for name in names]
        self._peaks_per_s: dict[str, float] = {}
        self._runs_done = 0

    async def run(self) -> Results:
        version = comet_version(self._plan.cometbft) if self._plan.cometbft else None
        results = Results(self._plan, Hardware.describe(), version)
        for rate in self._plan.loads:
            comparison = Comparison(rate)
            for number in range(1, self._plan.rounds + 1):
                await self._run_round(comparison, number)
            if rate is None:
                self._peaks_per_s = {name: f.tx_per_s for name, f in comparison.figures.items()}
            results.comparisons.append(comparison)
        return results

    async def _run_round(self, comparison: Comparison, number: int) -> None:
        seed, rate = secrets.randbits(64), comparison.rate
        for engine in self._engines:
            peak_per_s = self._peaks_per_s.get(engine.name, 0)
            rate_per_s = rate.per_s(peak_per_s) if rate else None
            if rate_per_s != 0:  # an engine that commits nothing has no peak to take a share of
                name = f"{engine.name}, {comparison.load}, round {number} of {self._plan.rounds}"
                report = partial(self._report, name)
                run = BenchRun(engine, self._session, self._plan, rate_per_s, seed, report)
                figures = await least_disturbed(run.execute, self._plan.attempts)
                figures.peak_share = figures.tx_per_s / peak_per_s if peak_per_s else None
                comparison.rounds.setdefault(engine.name, []).append(figures)
            self._runs_done += 1

    def _report(self, name: str, doing: str, share: float) -> None:
        runs = len(self._plan.loads) * self._plan.rounds * len(self._engines)
        self._progress(name, doing, (self._runs_done + share) / runs)
