"""Takes the state from another node's snapshot, checked against a certified header."""

import asyncio
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

import aiohttp
import msgspec

from consensus.chain.archive import Archive, InvalidBlockError
from consensus.chain.header import Header
from ledger.client.upstream import Upstream, UpstreamError, upstream_session
from ledger.errors import LedgerError
from ledger.formats.feed import Checkpoint
from ledger.home.chain_store import open_or_create_chain_store
from ledger.home.folder import Home
from ledger.maintenance.rebuilding import Progress, rebuilding
from ledger.models import SnapshotInfo
from storage.database.tables import Tables
from storage.errors import InvalidSnapshotError


def join(home: Home, urls: Sequence[str], progress: Progress) -> Header:
    """Try each node's newest snapshot until one is sound. By default, an observer's upstreams."""
    config, genesis = home.load_config(), home.load_genesis()
    urls = urls or config.observer.upstreams
    if not urls:
        raise LedgerError("name a node that takes snapshots, with --from URL")
    problems = []
    with ExitStack() as stack:
        stack.enter_context(home.lock())
        store = stack.enter_context(open_or_create_chain_store(home.chain_dir, genesis.hash))
        runner = stack.enter_context(asyncio.Runner())
        session = runner.run(_open_session())
        stack.callback(lambda: runner.run(session.close()))
        for url in urls:
            try:
                return _join_from(home, store, runner, Upstream(session, url), progress)
            except UpstreamError as error:
                problems.append(str(error))
            except (InvalidBlockError, InvalidSnapshotError, msgspec.DecodeError) as error:
                problems.append(f"{url}: its snapshot cannot be used: {error}")
    raise LedgerError("\n".join(["nothing was changed, as no node gave a snapshot:", *problems]))


def _join_from(
    home: Home, store: Tables, runner: asyncio.Runner, upstream: Upstream, progress: Progress
) -> Header:
    genesis = home.load_genesis()
    snapshots = runner.run(upstream.snapshots())
    if not snapshots:
        raise UpstreamError(upstream.url, "it has none; see its `storage.snapshot_interval`")
    snapshot = max(snapshots, key=lambda each: each.height)
    if snapshot.size_bytes > shutil.disk_usage(home.path).free:
        raise InvalidSnapshotError(f"its {snapshot.size_bytes} bytes do not fit on this disk")
    checkpoint = msgspec.msgpack.decode(snapshot.checkpoint, type=Checkpoint)
    archive = Archive(genesis.committee(), store)
    writes = archive.install_checkpoint(checkpoint.decision, checkpoint.header)
    with rebuilding(home, home.load_config(), genesis) as executor:
        executor.restore(checkpoint.header.header, _download(runner, upstream, snapshot, progress))
    store.write(writes)
    return checkpoint.header.header


def _download(
    runner: asyncio.Runner, upstream: Upstream, snapshot: SnapshotInfo, progress: Progress
) -> Iterator[bytes]:
    size_bytes = 0
    for index in range(snapshot.chunks):
        chunk = runner.run(upstream.snapshot_chunk(snapshot.height, index))
        size_bytes += len(chunk)
        if not chunk or size_bytes > snapshot.size_bytes:
            raise InvalidSnapshotError("its chunks are not of the size that it announced")
        yield chunk
        progress(size_bytes, snapshot.size_bytes)


async def _open_session() -> aiohttp.ClientSession:
    return upstream_session()
