import asyncio

from tests.support.cluster import PATIENCE_S


async def happens(event):
    """Whether the event is set within the tests' patience."""
    try:
        return await asyncio.wait_for(event.wait(), PATIENCE_S)
    except TimeoutError:
        return False
