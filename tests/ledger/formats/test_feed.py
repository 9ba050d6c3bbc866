"""A page that is encoded a batch at a time has the bytes of one that is not."""

import msgspec
import pytest

from consensus.chain.batch import NO_DIGEST, Batch
from consensus.chain.decision import CommittedBlock
from ledger.formats import feed
from ledger.formats.feed import FEED_VERSION, FeedItem, FeedPage, begin_page

encode = msgspec.msgpack.encode


class Decided(msgspec.Struct):
    change: bool

    @property
    def manifest(self):
        return self


class Blocks:
    """Stands in for an archive. Each batch holds 100 bytes."""

    genesis_height = 0

    def __init__(self, batch_counts, last_of_epoch=None):
        self.last_of_epoch = last_of_epoch
        self.keys = {h: [(h, n) for n in range(c)] for h, c in enumerate(batch_counts, 1)}

    def certified_header(self, height):
        return f"header {height}" if height <= len(self.keys) else None

    def decision(self, height):
        return Decided(height == self.last_of_epoch) if height in self.keys else None

    def batch_keys(self, height):
        return list(self.keys[height]) if height in self.keys else None

    def batch(self, key):
        return Batch(key[0], 0, key[1], NO_DIGEST, bytes(100))

    def item(self, height):
        batches = tuple(map(self.batch, self.keys.get(height, ())))
        block = CommittedBlock(self.decision(height), batches) if height else None
        return FeedItem(self.certified_header(height), block)


@pytest.mark.parametrize(
    ("batch_counts", "last", "unread"),
    [([], 0, 0), ([1, 0, 1], 3, 0), ([1, 2, 1], 2, 0), ([1, 5, 1], 2, 3), ([20], 1, 17)],
)
def test_a_page_ends_with_the_block_that_fills_it(monkeypatch, batch_counts, last, unread):
    monkeypatch.setattr(feed, "PAGE_BYTES", 250)
    archive = Blocks(batch_counts)
    beginning, keys = begin_page(archive, 0)
    whole = FeedPage(FEED_VERSION, [archive.item(height) for height in range(last + 1)])
    assert len(keys) == unread
    assert beginning + b"".join(encode(archive.batch(key)) for key in keys) == encode(whole)


def test_a_page_ends_with_its_epoch():
    archive = Blocks([1, 1, 1], last_of_epoch=2)
    whole = FeedPage(FEED_VERSION, [archive.item(1), archive.item(2)])
    assert begin_page(archive, 1) == (encode(whole), [])
