"""Lets tasks sleep until something they care about has become true."""

import asyncio
from collections.abc import Callable


class Signal:
    """Like `asyncio.Condition`, but plain functions can notify, since there is no lock."""

    def __init__(self) -> None:
        self._changed = asyncio.Event()

    def notify(self) -> None:
        self._changed.set()
        self._changed.clear()

    async def until(self, holds: Callable[[], object], timeout_s: float | None = None) -> bool:
        """Wait until `holds()` is true. Return False if the time runs out first."""
        if holds():
            return True
        try:
            async with asyncio.timeout(timeout_s):
                while not holds():
                    await self._changed.wait()
        except TimeoutError:
            return False
        return True
