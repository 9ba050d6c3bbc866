import asyncio

from tests.support.cluster import PATIENCE_S, wait_until


async def until(holds):
    """`wait_until` for async tests. It polls in a thread, so `holds` may block."""
    return await asyncio.to_thread(wait_until, holds)


async def happens(event):
    """Whether the event is set within the tests' patience."""
    try:
        return await asyncio.wait_for(event.wait(), PATIENCE_S)
    except TimeoutError:
        return False
