"""The feed: blocks as validators store them, each with its certificates, for other nodes."""

import msgspec

from consensus.chain.archive import Archive, CommittedBlock, Decision
from consensus.chain.header import CertifiedHeader
from consensus.limits import MAX_PAYLOAD_BYTES, WINDOW

FEED_VERSION = 1
FEED_MEDIA_TYPE = "application/vnd.msgpack"
#: Checking a page's certificates takes a few tens of milliseconds.
MAX_PAGE_BLOCKS = 32
#: A page ends with the block that takes it past this size.
PAGE_BYTES = 2 * 1024 * 1024


class FeedItem(msgspec.Struct):
    """Height 0 has a header and no block."""

    header: CertifiedHeader
    block: CommittedBlock | None


class FeedPage(msgspec.Struct):
    version: int
    items: list[FeedItem]


class Checkpoint(msgspec.Struct):
    """What a node needs, beside a snapshot, to go on from that height."""

    decision: Decision
    header: CertifiedHeader


def max_page_bytes(validators: int) -> int:
    return 2 * PAGE_BYTES + validators * WINDOW * MAX_PAYLOAD_BYTES


def read_page(archive: Archive, first: int) -> FeedPage:
    items, size_bytes = [], 0
    for height in range(first, first + MAX_PAGE_BLOCKS):
        header = archive.certified_header(height)
        block = archive.block(height) if header and height else None
        if header is None or (height and block is None):
            break
        items.append(FeedItem(header, block))
        size_bytes += sum(len(batch.payload) for batch in block.batches) if block else 0
        if size_bytes > PAGE_BYTES:
            break
    return FeedPage(FEED_VERSION, items)
