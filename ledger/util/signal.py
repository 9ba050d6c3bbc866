"""Lets tasks sleep until something they care about has become true."""

import asyncio
from collections.abc import Callable


class Signal:
    """Like `asyncio.Condition`, but with no lock, and waking only those whose wait is over."""

    def __init__(self) -> None:
        self._waiters: dict[asyncio.Future[bool], Callable[[], object]] = {}

    def notify(self) -> None:
        for wake, holds in self._waiters.items():
            if holds():
                _wake(wake, True)

    async def until(self, holds: Callable[[], object], timeout_s: float | None = None) -> bool:
        """Wait until `holds()` is true. Return False if the time runs out first."""
        loop = asyncio.get_running_loop()
        deadline_s = None if timeout_s is None else loop.time() + timeout_s
        while not holds():
            wake: asyncio.Future[bool] = loop.create_future()
            timer = None if deadline_s is None else loop.call_at(deadline_s, _wake, wake, False)
            self._waiters[wake] = holds
            try:
                if not await wake:
                    return False
            finally:
                del self._waiters[wake]
                if timer:
                    timer.cancel()
        return True


def _wake(wake: asyncio.Future[bool], in_time: bool) -> None:
    if not wake.done():
        wake.set_result(in_time)
