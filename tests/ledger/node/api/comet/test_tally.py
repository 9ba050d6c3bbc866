import asyncio

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ledger.errors import RequestError
from ledger.node.api.comet import tally
from ledger.node.api.comet.tally import MatchCounts, Stretch


class Index:
    """Reads `step` candidates at a time, of which those in `misses` do not match."""

    def __init__(self, places, step, misses=()):
        self.places, self.step, self.misses = sorted(places), step, misses
        self.tally = MatchCounts()
        self.reads = 0

    async def search(self, low, high, page, descending=False):
        async def read(stretch):
            self.reads += 1
            await asyncio.sleep(0)
            some = self.between(*stretch, descending)[: self.step]
            last = some[-1] if len(some) == self.step else None
            return [place for place in some if place not in self.misses], last

        self.reads = 0
        whole = Stretch((low, 0), (high, 0))
        return await self.tally.page(read, whole, page, descending=descending)

    def between(self, low, high, descending):
        return [place for place in self.places if low <= place < high][:: -1 if descending else 1]


heights = st.integers(0, 12)
places = st.sets(st.tuples(heights, st.integers(0, 5)), max_size=60)
searches = st.tuples(heights, heights, st.integers(0, 30), st.integers(1, 7), st.booleans())


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(places, places, st.integers(1, 4), st.lists(st.lists(searches, max_size=3), max_size=8))
def test_searches_in_any_order_and_at_once_agree_with_a_plain_list(found, misses, step, rounds):
    index = Index(found | misses, step, misses)

    async def check(low, high, start, size, descending):
        candidates = index.between((low, 0), (high, 0), descending)
        expected = [place for place in candidates if place not in misses]
        answer = await index.search(low, high, range(start, start + size), descending)
        assert answer == (expected[start : start + size], len(expected))

    async def run():
        for at_once in rounds:
            await asyncio.gather(*(check(*search) for search in at_once))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tally, "MAX_STRETCHES_KEPT", 12)
        asyncio.run(run())


@pytest.mark.parametrize("descending", [False, True])
async def test_any_later_page_takes_a_few_reads_while_the_chain_grows(descending):
    index = Index([(height, 0) for height in range(1, 2000)], step=10)
    await index.search(1, 1000, range(5), descending)
    assert index.reads == 100
    for top in range(1001, 1100):
        _, total = await index.search(top - 1000, top, range(top - 200, top - 195), descending)
        assert (total, index.reads <= 5) == (1000, True)


async def test_the_count_reaches_far_past_any_page_and_no_further(monkeypatch):
    monkeypatch.setattr(tally, "MAX_TXS_COUNTED", 50)
    index = Index([(1, at) for at in range(1000)], step=10)
    assert await index.search(1, 2, range(1)) == ([(1, 0)], 50)
    assert index.reads == 5
    assert await index.search(1, 2, range(75, 76)) == ([(1, 75)], 125)


async def test_a_search_too_wide_fails_rather_than_answer_in_part_and_can_go_on(monkeypatch):
    monkeypatch.setattr(tally, "MAX_READS_PER_SEARCH", 60)
    index = Index([(1, at) for at in range(1000)], step=10)
    with pytest.raises(RequestError, match="repeat it"):
        await index.search(1, 2, range(1))
    assert await index.search(1, 2, range(1)) == ([(1, 0)], 1000)
