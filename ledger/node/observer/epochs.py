"""Takes the proofs of later committees from another node's API."""

from functools import partial

from consensus.chain.archive import Archive
from consensus.chain.decision import InvalidBlockError
from consensus.chain.lineage import TooOldError
from ledger.client.epochs import proofs_from
from ledger.client.upstream import Upstream, UpstreamError, upstream_session
from ledger.errors import LedgerError
from ledger.formats.versions import ReleaseTooOldError
from ledger.home.config import ObserverConfig
from ledger.util.threads import in_thread
from storage.database.tables import Tables


async def store_epochs(upstream: Upstream, archive: Archive, store: Tables) -> None:
    """Store the proofs that the archive lacks. No replica may be writing to the store.

    Raises ReleaseTooOldError at the genuine proof of a protocol that this release does not know.
    """
    try:
        async for proof in proofs_from(upstream.epochs, archive.lineage.latest.epoch + 1):
            await in_thread(partial(store.write, archive.add_proof(proof)))
    except TooOldError as error:
        raise ReleaseTooOldError(str(error)) from None
    except InvalidBlockError as error:
        raise UpstreamError(upstream.url, error) from None


async def learn_committee(config: ObserverConfig, archive: Archive, store: Tables) -> None:
    """Ask the upstreams before a recovery, as the home may be older than the last change."""
    problems = []
    async with upstream_session() as session:
        for url in config.upstreams:
            try:
                await store_epochs(Upstream(session, url, config.token), archive, store)
            except UpstreamError as error:
                problems.append(str(error))
    if len(problems) == len(config.upstreams) and archive.lineage.latest.thresholds.n == 1:
        raise LedgerError(
            "no upstream says whether the chain still has only one validator, and if it has more, "
            f"recovering could begin a fork: {'; '.join(problems)}"
        )
