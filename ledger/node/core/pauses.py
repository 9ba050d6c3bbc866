"""Measures how long the event loop is blocked, by this process or by the operating system."""

import asyncio
import time
from collections import deque

from prometheus_client import Histogram

#: A pause is measured as a timer's lateness, so it can be underestimated by this much.
PROBE_INTERVAL_S = 0.005
RECENT_S = 10
_NOTICEABLE_S = 0.002  # the loop's timers are only good to a millisecond


class Durations:
    """Feeds a histogram, and tracks the longest duration of the last `RECENT_S` seconds."""

    def __init__(self, histogram: Histogram) -> None:
        self._histogram = histogram
        self._peaks: deque[tuple[float, float]] = deque()  # when and how long, longest first

    def observe(self, duration_s: float) -> None:
        self._histogram.observe(duration_s)
        self._forget_old()
        while self._peaks and self._peaks[-1][1] <= duration_s:
            self._peaks.pop()
        self._peaks.append((time.monotonic(), duration_s))

    @property
    def longest_ms(self) -> float:
        self._forget_old()
        return round(self._peaks[0][1] * 1000, 1) if self._peaks else 0

    def _forget_old(self) -> None:
        while self._peaks and time.monotonic() - self._peaks[0][0] > RECENT_S:
            self._peaks.popleft()


async def measure_pauses(pauses: Durations) -> None:
    while True:
        due_s = time.monotonic() + PROBE_INTERVAL_S
        await asyncio.sleep(PROBE_INTERVAL_S)
        if (late_s := time.monotonic() - due_s) > _NOTICEABLE_S:
            pauses.observe(late_s)
