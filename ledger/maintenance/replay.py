"""Executes a node's own blocks again, as after a fix to its application."""

from consensus.chain.archive import Archive
from consensus.chain.header import Header
from ledger.errors import LedgerError
from ledger.executor.snapshots import snapshot_heights
from ledger.formats.feed import Checkpoint
from ledger.home.chain_store import open_chain_store
from ledger.home.folder import Home
from ledger.home.replacement import settle_replacement
from ledger.maintenance.progress import Progress
from ledger.maintenance.rebuilding import Start, rebuild
from ledger.maintenance.results import OtherResultError
from storage.errors import DamagedStoreError, InvalidSnapshotError, MissingStoreError


def replay(home: Home, progress: Progress, keep: str | None = None) -> Header:
    """Begin at the genesis or, if blocks were pruned, at the newest sound snapshot.

    On a chain that has split, `keep` is the id of a header of the result that is to stay.
    """
    genesis = home.load_genesis()
    home.require_node_user()
    with home.lock(), open_chain_store(home.chain_dir, genesis.hash) as store:
        settle_replacement(home, store)
        archive = Archive(genesis.committee(), store)
        if not archive.is_pruned:
            return rebuild(home, store, None, progress, keep)
        problems = []
        for height in reversed(snapshot_heights(home.snapshots_dir)):
            decision, header = archive.decision(height), archive.certified_header(height)
            if decision and header:
                start = Start(home.snapshots_dir / str(height), Checkpoint(decision, header))
                try:
                    return rebuild(home, store, start, progress, keep)
                except (
                    InvalidSnapshotError,
                    DamagedStoreError,
                    MissingStoreError,
                    OtherResultError,
                ) as error:
                    problems.append(f"from the snapshot at height {height}: {error}")
        advice = (
            f"nothing was changed: this node has no blocks before {archive.first_height}, and no "
            "sound snapshot to begin at. Run `ledger join` to take the state from another node."
        )
    raise LedgerError("\n".join([advice, *problems]))
