"""Slows an origin whose batches mostly fail, since every validator must execute them.

Such an origin has one batch acknowledged at a time, and after each that mostly fails it waits in
proportion to the failures. The wait is bounded, so an honest origin with careless clients is never
starved. Nothing here is agreed on or stored: each validator judges the blocks that it executes.
"""

import math
from dataclasses import dataclass

from consensus.limits import (
    FAILURE_HALF_LIFE_MS,
    MAX_THROTTLE_MS,
    THROTTLE_MS_PER_FAILURE,
    TOLERATED_FAILURES,
)
from consensus.runtime import Runtime


@dataclass(slots=True)
class _History:
    """Counts of transactions, which decay with time."""

    succeeded: float = 0
    failed: float = 0
    as_of_ms: float = -math.inf
    waits_until_ms: float = -math.inf

    def decay(self, now_ms: float) -> None:
        share = 0.5 ** ((now_ms - self.as_of_ms) / FAILURE_HALF_LIFE_MS)
        self.succeeded *= share
        self.failed *= share
        self.as_of_ms = now_ms


class Throttle:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._histories: dict[int, _History] = {}

    def count(self, origin: int, succeeded: int, failed: int) -> None:
        """Take the results of one executed batch."""
        now_ms = self._runtime.now.monotonic_ms
        history = self._histories.setdefault(origin, _History())
        history.decay(now_ms)
        history.succeeded += succeeded
        history.failed += failed
        if failed > succeeded and self.is_slowed(origin):
            until_ms = max(now_ms, history.waits_until_ms) + failed * THROTTLE_MS_PER_FAILURE
            history.waits_until_ms = min(until_ms, now_ms + MAX_THROTTLE_MS)

    def is_slowed(self, origin: int) -> bool:
        if (history := self._histories.get(origin)) is None:
            return False
        history.decay(self._runtime.now.monotonic_ms)
        return history.failed > max(history.succeeded, TOLERATED_FAILURES)

    def waits_until_ms(self, origin: int) -> float:
        return self._histories[origin].waits_until_ms
