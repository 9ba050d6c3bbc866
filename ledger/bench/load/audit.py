"""After the load: wait for the cluster to drain, then find every transaction in its blocks."""

import time
from array import array
from collections import Counter
from collections.abc import Iterator

import aiohttp

from ledger.bench.engines.engine import ACCEPTED, BlockContents, Engine
from ledger.bench.load.commits import Commits
from ledger.bench.load.generator import Generator
from ledger.bench.load.workloads import Workload

#: A cluster that commits nothing for this long is taken to have stopped.
QUIET_S = 20
MAX_DRAIN_S = 120
_POLL_INTERVAL_S = 0.05


class Reconciliation:
    """Where each transaction was executed. One that appears twice counts once."""

    def __init__(self, workload: Workload, outcomes: bytes) -> None:
        self._workload = workload
        self._outcomes = outcomes
        self._seen = bytearray(len(outcomes))
        #: The height at which each one succeeded, or 0.
        self._heights = array("q", [0]) * len(outcomes)
        self.successes_by_height: Counter[int] = Counter()
        self.fast_path_by_height: dict[int, bool] = {}
        #: Accepted, and in no block so far.
        self.missing = outcomes.count(ACCEPTED)

    @property
    def committed(self) -> int:
        return self.successes_by_height.total()

    @property
    def failed(self) -> int:
        return self._seen.count(1) - self.committed

    def add(self, height: int, block: BlockContents) -> None:
        if block.fast_path is not None:
            self.fast_path_by_height[height] = block.fast_path
        for position, number in enumerate(map(self._workload.number_of, block.txs)):
            if number is None or number >= len(self._outcomes):
                continue
            if not self._seen[number]:
                self._seen[number] = 1
                self.missing -= self._outcomes[number] == ACCEPTED[0]
            if not self._heights[number] and position not in block.failed:
                self._heights[number] = height
                self.successes_by_height[height] += 1

    def successes(self) -> Iterator[tuple[int, int]]:
        """Each one's number and height."""
        return ((number, height) for number, height in enumerate(self._heights) if height)


async def drain(generator: Generator, commits: Commits) -> None:
    """Stop the load, and wait for the last answers and for as many commits as were accepted."""

    def is_drained() -> bool:
        is_sending = generator.unsent and not generator.is_exhausted
        is_waiting = generator.unanswered_requests or commits.tx_count < generator.accepted
        return not (is_sending or is_waiting)

    generator.stop()
    started_s = progressed_s = time.monotonic()
    tx_count = commits.tx_count
    while not await commits.until(is_drained, _POLL_INTERVAL_S):
        now_s = time.monotonic()
        if commits.tx_count > tx_count:
            tx_count, progressed_s = commits.tx_count, now_s
        if now_s > min(progressed_s + QUIET_S, started_s + MAX_DRAIN_S):
            break
    generator.close()


async def audit_blocks(
    engine: Engine,
    session: aiohttp.ClientSession,
    url: str,
    workload: Workload,
    generator: Generator,
    commits: Commits,
) -> Reconciliation:
    """Read blocks until nothing is missing, or until it is not worth waiting for more."""
    audit = Reconciliation(workload, bytes(generator.outcomes))
    height, deadline_s = commits.first_height, None
    while True:
        for each in range(height, commits.height + 1):
            audit.add(each, await engine.block(session, url, each, workload.can_fail))
            height = each + 1
        # Other clients' transactions can make up the count before all of ours are in.
        deadline_s = deadline_s or time.monotonic() + QUIET_S
        may_come = audit.missing and commits.tx_count > 0 and time.monotonic() < deadline_s
        if not may_come:
            return audit
        await commits.more_txs(_POLL_INTERVAL_S)
