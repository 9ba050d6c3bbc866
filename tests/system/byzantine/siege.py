"""A cluster whose last t_s validators the test plays, and what the honest ones must hold to."""

import asyncio
import time
from contextlib import asynccontextmanager
from dataclasses import dataclass
from itertools import count

from prometheus_client.parser import text_string_to_metric_families

from consensus.agreement.block_agreement import GiveUp
from consensus.simulator.lineups import Lineup
from consensus.simulator.scenario import Scenario, Timing
from consensus.simulator.stage import Stage
from tests.support.cluster import PATIENCE_S, opener
from tests.system.byzantine.network import LiveNetwork

FAULTS, FLOODS = "ledger_peer_faults_total", "ledger_peer_floods_total"
GIVE_UPS = "ledger_give_ups_total"


class GaveUpError(AssertionError):
    """An honest validator gave up block agreement, so the slot was safe only up to t_a."""


@dataclass(frozen=True)
class _LiveScenario(Scenario):
    network: LiveNetwork | None = None

    def make_network(self):
        return self.network


def counter(cluster, index, name):
    """A node's counter: the value of each series, by the value of its first label or None."""
    with opener.open(f"{cluster.urls[index]}/metrics", timeout=PATIENCE_S) as response:
        families = text_string_to_metric_families(response.read().decode())
    samples = (each for family in families for each in family.samples if each.name == name)
    return {next(iter(each.labels.values()), None): each.value for each in samples}


def named_by(cluster, index, counters=(FAULTS, FLOODS)):
    """The peers that a node has named since it started, for invalid messages or for floods."""
    counts = (each for name in counters for each in counter(cluster, index, name).items())
    return {int(peer.removeprefix("node")) for peer, times in counts if times}


class Siege:
    def __init__(self, cluster, *, seed=0, actions=()):
        thresholds = cluster.homes[0].load_genesis().thresholds
        seats = tuple(range(thresholds.n))
        self.cluster = cluster
        self.honest, self.corrupt = seats[: -thresholds.t_s], seats[-thresholds.t_s :]
        self.network = LiveNetwork(cluster, self.corrupt, seed)
        scenario = _LiveScenario(
            seed,
            thresholds,
            Timing.TIMELY,
            corrupt=self.corrupt,
            actions=actions,
            changes=(Lineup(seats, thresholds),),
            network=self.network,
        )
        self.stage = Stage(scenario)
        self._serials = count()

    @asynccontextmanager
    async def running(self, **launch):
        """Start the honest nodes and link with them. On leaving, check what they have done."""
        await asyncio.to_thread(self._start_honest_nodes, **launch)
        async with meanwhile(self.network.run_in_real_time()):
            await self.until_linked()
            yield self
        await asyncio.to_thread(self._check_honest_nodes)

    async def restart(self):
        """Check the honest nodes, and restart them so that they hold nothing against anyone."""
        await asyncio.to_thread(self._check_honest_nodes)
        await asyncio.to_thread(self.cluster.kill, *self.honest)
        await asyncio.to_thread(self._start_honest_nodes)
        await self.until_linked()

    async def until(self, holds, subject):
        """Wait for something that is asked in a thread, and fail as soon as anyone gives up."""
        deadline_s = time.monotonic() + PATIENCE_S
        while not await asyncio.to_thread(holds):
            self._require_no_give_up_heard()
            if time.monotonic() > deadline_s:
                raise TimeoutError(f"waited {PATIENCE_S} s for {subject}")
            await asyncio.sleep(0.1)

    async def until_linked(self):
        links = self.network.links.values()
        await self.until(lambda: all(link.is_up for link in links), "the links")

    async def commit(self):
        """Have one honest validator take a transaction, and wait until all have executed it."""
        serial = next(self._serials)
        key, origin = b"key%d" % serial, self.honest[serial % len(self.honest)]
        await asyncio.to_thread(self.cluster.submit, origin, key + b"=1", "accepted")
        await self.until(
            lambda: all(self.cluster.query(index, "/kv", key) for index in self.honest),
            "a transaction to commit",
        )

    def _start_honest_nodes(self, **launch):
        for index in self.honest:
            self.cluster.launch(index, **launch)
        for index in self.honest:
            self.cluster.wait_for(index)

    def _require_no_give_up_heard(self):
        if senders := [index for index in self.honest if self.network.heard[index, GiveUp]]:
            raise GaveUpError(f"validators {senders} gave up")

    def _check_honest_nodes(self):
        cluster = self.cluster
        self._require_no_give_up_heard()
        cluster.agreed_blocks()
        for index in self.honest:
            if any(counter(cluster, index, GIVE_UPS).values()):
                raise GaveUpError(f"validator {index} gave up")
            assert named_by(cluster, index) <= set(self.corrupt), "an honest one was named"
            assert "Traceback" not in cluster.log(index)


@asynccontextmanager
async def meanwhile(*jobs):
    """Run endless jobs beside the body. The first failure of either is raised, not a group."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in jobs]
            yield
            for task in tasks:
                task.cancel()
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
