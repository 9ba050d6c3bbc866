"""The load generator. Requests go to the nodes in turn, and nothing is ever sent twice.

A closed loop keeps a window of transactions outstanding, and refills it as blocks are executed.
An open loop follows a fixed schedule. A request that cannot leave on time keeps its place and its
intended time, so a stall shows in the latency of everything that queued behind it.
"""

import asyncio
import math
import time
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from ledger.bench.engines.engine import ACCEPTED, UNANSWERED, Engine, excerpt
from ledger.bench.load.commits import Commits
from ledger.bench.load.connections import ConnectionPool
from ledger.bench.load.workloads import Workload

#: Over all nodes. It fits the usual limit of 1,024 open files, and both engines' defaults.
MAX_CONNECTIONS = 800
#: A closed loop that is refused waits this long, or it would spin.
BACK_OFF_S = 0.05
#: The event loop's timers are no finer, and a shorter one would fire at once.
_TIMER_RESOLUTION_S = 0.001


@dataclass(frozen=True)
class Pace:
    """An open loop at `rate_per_s`, or else a closed loop with `window` outstanding."""

    batch: int
    window: int
    rate_per_s: float | None = None


class Generator:
    def __init__(
        self,
        engine: Engine,
        workload: Workload,
        pace: Pace,
        commits: Commits,
        urls: Sequence[str],
        token: str | None = None,
    ) -> None:
        #: A byte for each transaction sent, and an intended time for each request.
        self.outcomes = bytearray()
        self.intended_s = array("d")
        self.accepted = 0
        self.unanswered_requests = 0
        self.first_complaint: str | None = None
        self._engine = engine
        self._workload = workload
        self._pace = pace
        self._commits = commits
        self._pools = [ConnectionPool(url, MAX_CONNECTIONS // len(urls), token) for url in urls]
        self._not_accepted = 0
        self._started_s = self._resume_s = time.monotonic()
        self._stop_s = math.inf
        self._timer: asyncio.TimerHandle | None = None
        self._closed = False

    def start(self) -> None:
        self._started_s = time.monotonic()
        self._commits.on_advance = self._send_due
        self._send_due()

    def stop(self) -> None:
        """End the schedule. What was due by now is still sent."""
        self._stop_s = time.monotonic()

    def close(self) -> None:
        self._closed = True
        if self._timer:
            self._timer.cancel()
        for pool in self._pools:
            pool.close()

    @property
    def is_exhausted(self) -> bool:
        return len(self.outcomes) >= self._workload.size

    @property
    def unsent(self) -> int:
        """After `stop`, the transactions that were due and have found no free connection."""
        if self._pace.rate_per_s is None or self._stop_s == math.inf:
            return 0
        due = (self._stop_s - self._started_s) * self._pace.rate_per_s / self._pace.batch
        return max(0, math.ceil(due) - len(self.intended_s)) * self._pace.batch

    def route(self, number: int) -> tuple[int, float]:
        """The node that a transaction went to, and when it was meant to leave."""
        request = number // self._pace.batch
        return request % len(self._pools), self.intended_s[request]

    def _send_due(self) -> None:
        while not (self._closed or self.is_exhausted):
            pool = self._pools[len(self.intended_s) % len(self._pools)]
            now_s = time.monotonic()
            due_s = self._next_due_s(now_s)
            if due_s >= self._stop_s or not pool.has_room:
                return  # an answer or a block brings us back
            if due_s > now_s:
                self._wake_in(due_s - now_s)
                return
            self._send(pool, due_s)

    def _next_due_s(self, now_s: float) -> float:
        pace, sent = self._pace, len(self.outcomes)
        if pace.rate_per_s is not None:
            return self._started_s + sent / pace.rate_per_s
        outstanding = sent - self._not_accepted - self._commits.tx_count
        return max(now_s, self._resume_s) if outstanding + pace.batch <= pace.window else math.inf

    def _wake_in(self, delay_s: float) -> None:
        if self._timer is None:
            delay_s = max(delay_s, _TIMER_RESOLUTION_S)
            self._timer = asyncio.get_running_loop().call_later(delay_s, self._wake)

    def _wake(self) -> None:
        self._timer = None
        self._send_due()

    def _send(self, pool: ConnectionPool, due_s: float) -> None:
        first = len(self.outcomes)
        count = min(self._pace.batch, self._workload.size - first)
        self.outcomes += UNANSWERED * count
        self.intended_s.append(due_s)
        self.unanswered_requests += 1
        path, body = self._engine.submission(self._workload.txs(first, count))
        pool.post(path, body, partial(self._take_answer, first, count))

    def _take_answer(self, first: int, count: int, status: int, body: bytes) -> None:
        self.unanswered_requests -= 1
        outcomes = self._engine.outcomes(status, body, count)
        self.outcomes[first : first + count] = outcomes
        accepted = outcomes.count(ACCEPTED)
        self.accepted += accepted
        if accepted < count:
            self._not_accepted += count - accepted
            self._resume_s = time.monotonic() + BACK_OFF_S
            self.first_complaint = self.first_complaint or excerpt(body)
        self._send_due()
