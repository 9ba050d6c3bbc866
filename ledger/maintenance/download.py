"""Fetches a snapshot from the nodes that offer it. Each chunk is kept, so no run starts over."""

import asyncio
import shutil
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import TypeVar

import msgspec

from ledger.client.upstream import Upstream, UpstreamError, upstream_session
from ledger.errors import LedgerError
from ledger.executor.messages import SnapshotSummary
from ledger.executor.snapshots import CHUNKS, SUMMARY_LABEL, open_snapshot
from ledger.maintenance.progress import Progress
from ledger.models import SnapshotInfo
from storage.database.tables import LABELS
from storage.errors import InvalidSnapshotError, StoreError
from storage.state.snapshot import MAX_CHUNK_BYTES

#: A download that gains nothing for this long is given up.
PATIENCE_S = 120
RETRY_AFTER_S = 0.5
LISTING_ATTEMPTS = 5

_FETCHED_LABEL = "fetched"

Answer = TypeVar("Answer")


class SnapshotGoneError(LedgerError):
    """Every node has replaced the snapshot with newer ones."""


async def answer_to(ask: Callable[[], Awaitable[Answer]]) -> Answer | UpstreamError:
    """Ask a few times, unless the refusal is final."""
    attempts = 1
    while True:
        try:
            return await ask()
        except UpstreamError as error:
            if attempts == LISTING_ATTEMPTS or error.status in (401, 403, 404):
                return error
        attempts += 1
        await asyncio.sleep(RETRY_AFTER_S)


async def list_snapshots(urls: Sequence[str]) -> list[list[SnapshotInfo] | UpstreamError]:
    """What each node offers, or why that is not known."""
    async with upstream_session() as session:
        return await asyncio.gather(*(answer_to(Upstream(session, url).snapshots) for url in urls))


class Download:
    def __init__(self, directory: Path) -> None:
        self.directory = directory

    def wanted(self) -> SnapshotSummary | None:
        """The snapshot of which some or all is here."""
        try:
            with open_snapshot(self.directory) as store:
                summary = store.label(SUMMARY_LABEL)
        except StoreError:
            return None
        return _decode(summary) if summary else None

    def discard(self) -> None:
        shutil.rmtree(self.directory, ignore_errors=True)

    async def complete(
        self, wanted: SnapshotSummary, urls: Sequence[str], progress: Progress
    ) -> None:
        if self.wanted() != wanted:
            self.discard()
        stage = f"Fetching {wanted.size_bytes / 2**20:,.1f} MiB of height {wanted.height}"
        with open_snapshot(self.directory, create=True) as store:
            store.set_label(SUMMARY_LABEL, msgspec.msgpack.encode(wanted))
            so_far = store.label(_FETCHED_LABEL)
            fetched = _decode(so_far) if so_far else SnapshotSummary(wanted.height)
            if wanted.size_bytes - fetched.size_bytes > shutil.disk_usage(self.directory).free:
                raise InvalidSnapshotError(
                    f"its {wanted.size_bytes:,} bytes do not fit on the disk of {self.directory}"
                )
            async with upstream_session() as session:
                sources = deque(Upstream(session, url) for url in urls)
                while fetched.chunks < wanted.chunks:
                    progress(stage, fetched.size_bytes, wanted.size_bytes)
                    chunk = await _fetch_chunk(sources, wanted.height, fetched.chunks)
                    row = (CHUNKS, fetched.chunks.to_bytes(8), chunk)
                    fetched.chunks += 1
                    fetched.size_bytes += len(chunk)
                    if not chunk or fetched.size_bytes > wanted.size_bytes:
                        raise InvalidSnapshotError("its chunks are not of the size announced")
                    label = (LABELS, _FETCHED_LABEL.encode(), msgspec.msgpack.encode(fetched))
                    store.write([row, label])
        progress(stage, wanted.size_bytes, wanted.size_bytes)


async def _fetch_chunk(sources: deque[Upstream], height: int, index: int) -> bytes:
    """Stay with one node while it serves, and go round the others when it does not."""
    deadline, idle = time.monotonic() + PATIENCE_S, set[Upstream]()
    begun, most_bytes = bytearray(), 0
    while sources:
        try:
            return await sources[0].snapshot_chunk(height, index, begun)
        except UpstreamError as error:
            if error.status == 404:
                sources.popleft()
                continue
            if len(begun) > MAX_CHUNK_BYTES:
                raise InvalidSnapshotError("a chunk is larger than any can be") from None
            if len(begun) > most_bytes:
                deadline, idle, most_bytes = time.monotonic() + PATIENCE_S, set(), len(begun)
            else:
                idle.add(sources[0])
            sources.rotate(-1)
            if idle.issuperset(sources):
                if time.monotonic() >= deadline:
                    raise
                await asyncio.sleep(RETRY_AFTER_S)
    raise SnapshotGoneError(
        f"the snapshot at height {height} was replaced before it was fetched; this link needs a "
        "node with a larger `storage.snapshot_interval`"
    )


def _decode(summary: bytes) -> SnapshotSummary:
    return msgspec.msgpack.decode(summary, type=SnapshotSummary)
