"""Takes the state from other nodes' snapshots, checked against a certified header."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field

import msgspec

from consensus.chain.archive import Archive
from consensus.chain.decision import InvalidBlockError
from consensus.chain.header import Header
from ledger.client.nodes import parse_url
from ledger.client.upstream import Upstream, UpstreamError, upstream_session
from ledger.errors import LedgerError
from ledger.executor.messages import SnapshotSummary
from ledger.formats.feed import Checkpoint
from ledger.home.chain_store import open_or_create_chain_store
from ledger.home.folder import Home
from ledger.home.replacement import settle_replacement
from ledger.maintenance.download import Download, SnapshotGoneError, answer_to, list_snapshots
from ledger.maintenance.progress import Progress
from ledger.maintenance.rebuilding import Start, rebuild
from ledger.models import SnapshotInfo
from ledger.node.observer.epochs import store_epochs
from ledger.primitives.fsync import move
from storage.database.tables import Tables
from storage.errors import DamagedStoreError, InvalidSnapshotError

#: How often the nodes are asked what they have, if they keep replacing it in mid-download.
MAX_LISTINGS = 3


@dataclass
class _Offer:
    """A snapshot with a certified checkpoint, and the nodes that describe it alike."""

    summary: SnapshotSummary
    checkpoint: Checkpoint
    urls: list[str] = field(default_factory=list)


def join(home: Home, urls: Sequence[str], progress: Progress) -> Header:
    """Take the newest sound snapshot. By default, from an observer's upstreams."""
    config, genesis = home.load_config(), home.load_genesis()
    urls = list(dict.fromkeys(map(parse_url, urls or config.observer.upstreams)))
    if not urls:
        raise LedgerError("name a node that takes snapshots, with --from URL")
    home.require_node_user()
    with home.lock(), open_or_create_chain_store(home.chain_dir, genesis.hash) as store:
        settle_replacement(home, store)
        header = _Joining(home, store, Archive(genesis.committee(), store), progress).run(urls)
        own = home.snapshots_dir / str(header.height)
        # A node that takes no snapshots would never replace this one, and so never prune past it.
        if config.storage.snapshot_interval and not own.exists():
            move(home.download_dir, own)
        Download(home.download_dir).discard()
    return header


class _Joining:
    def __init__(self, home: Home, store: Tables, archive: Archive, progress: Progress) -> None:
        self._home = home
        self._store = store
        self._archive = archive
        self._progress = progress
        self._download = Download(home.download_dir)
        self._problems: list[str] = []
        self._silent: set[str] = set()

    def run(self, urls: Sequence[str]) -> Header:
        for _ in range(MAX_LISTINGS):
            is_listing_stale = False
            for offer in self._offers(urls):
                try:
                    if self._take(offer):
                        return offer.checkpoint.header.header
                except SnapshotGoneError as error:
                    self._problems.append(str(error))
                    self._download.discard()
                    is_listing_stale = True
            if not is_listing_stale:
                break
        lines = ["nothing was changed, as no node gave a snapshot:", *dict.fromkeys(self._problems)]
        if self._download.wanted():
            lines.append("What was fetched is kept: run the command again to go on from there.")
        raise LedgerError("\n".join(lines))

    def _offers(self, urls: Sequence[str]) -> list[_Offer]:
        """List the snapshots on offer: a partly downloaded one first, and then the newest."""
        offers: list[_Offer] = []
        for url, listed in zip(urls, asyncio.run(list_snapshots(urls)), strict=True):
            if isinstance(listed, UpstreamError):
                self._problems.append(str(listed))
                continue
            asyncio.run(self._learn_epochs(url))
            if not listed:
                self._problems.append(f"{url}: it has none; see its `storage.snapshot_interval`")
            for snapshot in listed:
                self._add(offers, url, snapshot)
        begun = self._download.wanted()
        return sorted(offers, key=lambda each: (each.summary != begun, -each.summary.height))

    async def _learn_epochs(self, url: str) -> None:
        """A snapshot is certified by the committee of its height."""
        async with upstream_session() as session:
            upstream = Upstream(session, url)
            error = await answer_to(lambda: store_epochs(upstream, self._archive, self._store))
        if error and error.status != 404:  # as from a release that knows only the genesis
            self._problems.append(str(error))

    def _add(self, offers: list[_Offer], url: str, snapshot: SnapshotInfo) -> None:
        try:
            checkpoint = msgspec.msgpack.decode(snapshot.checkpoint, type=Checkpoint)
            if checkpoint.decision.height != snapshot.height:
                raise InvalidBlockError("its checkpoint is of another height")
            self._archive.install_checkpoint(checkpoint.decision, checkpoint.header)  # a check only
        except (InvalidBlockError, msgspec.DecodeError) as error:
            self._note_unusable([url], snapshot.height, error)
            return
        summary = SnapshotSummary(snapshot.height, snapshot.chunks, snapshot.size_bytes)
        offer = next((each for each in offers if each.summary == summary), None)
        if offer is None:
            offers.append(offer := _Offer(summary, checkpoint))
        if url not in offer.urls:
            offer.urls.append(url)

    def _take(self, offer: _Offer) -> bool:
        """Download and restore a snapshot, and say whether that worked.

        Only a whole snapshot can be checked, so if a mix of sources fails, each is tried alone.
        """
        is_mixed = len(offer.urls) > 1 or self._download.wanted() == offer.summary
        for urls in [offer.urls, *([url] for url in offer.urls if is_mixed)]:
            if self._silent.issuperset(urls):
                continue
            try:
                asyncio.run(self._download.complete(offer.summary, urls, self._progress))
                start = Start(self._download.directory, offer.checkpoint)
                rebuild(self._home, self._store, start, self._progress)
            except (InvalidSnapshotError, DamagedStoreError) as error:
                self._note_unusable(urls, offer.summary.height, error)
                self._download.discard()
            except UpstreamError as error:
                self._problems.append(str(error))
                self._silent.update(urls)
            else:
                return True
        return False

    def _note_unusable(self, urls: Sequence[str], height: int, error: Exception) -> None:
        self._problems.append(
            f"{', '.join(urls)}: the snapshot at height {height} cannot be used: {error}"
        )
