"""Takes the proofs of later committees from another node's API."""

from functools import partial

from consensus.chain.archive import Archive
from consensus.chain.decision import InvalidBlockError
from ledger.client.epochs import proofs_from
from ledger.client.upstream import Upstream, UpstreamError
from ledger.util.threads import in_thread
from storage.database.tables import Tables


async def store_epochs(upstream: Upstream, archive: Archive, store: Tables) -> None:
    """For a store that no replica is writing to."""
    try:
        async for proof in proofs_from(upstream.epochs, archive.lineage.latest.epoch + 1):
            await in_thread(partial(store.write, archive.add_proof(proof)))
    except InvalidBlockError as error:
        raise UpstreamError(upstream.url, error) from None
