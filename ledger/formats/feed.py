"""The feed: blocks as validators store them, each with its certificates, for other nodes."""

import msgspec

from consensus.chain.archive import Archive
from consensus.chain.batch import Batch
from consensus.chain.decision import CommittedBlock, Decision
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


def max_page_bytes(origins: int) -> int:
    return 2 * PAGE_BYTES + origins * WINDOW * MAX_PAYLOAD_BYTES


def begin_page(archive: Archive, first: int) -> tuple[bytes, list[bytes]]:
    """Encode a page up to about `PAGE_BYTES`, and return the keys of the batches that it lacks.

    Each of those, encoded and appended, makes it whole.
    """
    items: list[FeedItem] = []
    size_bytes = 0
    for height in range(first, first + MAX_PAGE_BLOCKS):
        header = archive.certified_header(height)
        if header and height == archive.genesis_height:
            items.append(FeedItem(header, None))
            continue
        decision, keys = archive.decision(height), archive.batch_keys(height)
        if header is None or decision is None or keys is None:
            break
        batches: list[Batch] = []
        while keys and size_bytes <= PAGE_BYTES and (batch := archive.batch(keys[0])):
            batches.append(batch)
            size_bytes += len(batch.payload)
            del keys[0]
        if keys and size_bytes <= PAGE_BYTES:  # pruned meanwhile
            break
        # A page's last field is its last block's batches, so one-byte stand-ins can be cut off.
        stand_ins = [None] * len(keys)
        items.append(FeedItem(header, CommittedBlock(decision, (*batches, *stand_ins))))  # type: ignore[arg-type]
        if size_bytes > PAGE_BYTES or decision.manifest.change:  # the next may have larger blocks
            encoded = msgspec.msgpack.encode(FeedPage(FEED_VERSION, items))
            return encoded[: len(encoded) - len(keys)], keys
    return msgspec.msgpack.encode(FeedPage(FEED_VERSION, items)), []


class _RawBlock(msgspec.Struct, array_like=True):
    decision: Decision
    batches: list[msgspec.Raw]


class _RawItem(msgspec.Struct):
    header: CertifiedHeader
    block: _RawBlock | None


class _RawPage(msgspec.Struct):
    version: int
    items: list[_RawItem]


def decode_page(data: bytes) -> FeedPage:
    """A batch at a time, so that the thread that does it lets others run in between."""

    def decode(block: _RawBlock) -> CommittedBlock:
        batches = tuple(msgspec.msgpack.decode(raw, type=Batch) for raw in block.batches)
        return CommittedBlock(block.decision, batches)

    page = msgspec.msgpack.decode(data, type=_RawPage)
    items = [
        FeedItem(each.header, decode(each.block) if each.block else None) for each in page.items
    ]
    return FeedPage(page.version, items)
