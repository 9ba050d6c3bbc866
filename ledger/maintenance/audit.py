"""Checks everything that a stopped node has stored, trusting only its genesis."""

from contextlib import ExitStack, closing
from dataclasses import dataclass
from hashlib import sha256

from consensus.chain.archive import Archive
from consensus.chain.decision import CommittedBlock, InvalidBlockError, check_block
from consensus.chain.header import Header, divergence, is_certified
from consensus.chain.lineage import Lineage
from consensus.validators.committee import Committee
from ledger.errors import LedgerError
from ledger.executor.history import History
from ledger.executor.snapshots import open_snapshot, snapshot_heights
from ledger.home.chain_store import open_chain_store
from ledger.home.folder import Home
from ledger.home.journal import audit_journal
from ledger.home.replacement import require_settled
from ledger.maintenance.progress import Progress
from ledger.maintenance.state import kit_state
from ledger.node.core.views import executed_txs
from ledger.primitives.list_tree import list_root


@dataclass(frozen=True)
class Audit:
    """`state_height` is None for an application that keeps a store of its own."""

    first_height: int
    last_height: int
    certified_headers: int
    state_height: int | None


def audit(home: Home, progress: Progress) -> Audit:
    genesis = home.load_genesis()
    with (
        home.lock(),
        open_chain_store(home.chain_dir, genesis.hash, readonly=True) as store,
        ExitStack() as stack,
    ):
        require_settled(store)
        history = stack.enter_context(closing(History(home.receipts_dir)))
        store.audit()
        audit_journal(store)
        history.log.audit()
        for height in snapshot_heights(home.snapshots_dir):
            with open_snapshot(home.snapshots_dir / str(height)) as snapshot:
                snapshot.audit()
        archive = Archive(genesis.committee(), store)
        _check_epochs(archive)
        heights = range(archive.first_height, archive.complete_height + 1)
        certified_headers = 0
        for done, height in enumerate(heights, 1):
            committee = archive.committee_at(height)
            block = _check_block(committee, archive, height)
            header = _check_header(committee, archive, block)
            _check_receipts(history, block, header)
            certified_headers += header is not None
            progress("Verifying blocks", done, len(heights))
        return Audit(
            heights.start, heights.stop - 1, certified_headers, _check_state(home, history)
        )


def _check_epochs(archive: Archive) -> None:
    lineage = Lineage(archive.committee_at(0))
    for proof in archive.proofs():
        try:
            lineage.extend(proof)
        except InvalidBlockError as error:
            raise _fault(proof.decision.height, str(error)) from None


def _check_block(committee: Committee, archive: Archive, height: int) -> CommittedBlock:
    block = archive.block(height)
    if block is None or block.height != height:
        raise _fault(height, "it is missing")
    try:
        check_block(committee, archive.decision(height - 1), block)
    except InvalidBlockError as error:
        raise _fault(height, str(error)) from None
    return block


def _check_header(committee: Committee, archive: Archive, block: CommittedBlock) -> Header | None:
    certified = archive.certified_header(block.height)
    if certified is None:
        return None
    if not is_certified(committee, certified) or certified.header.manifest_hash != block.hash:
        raise _fault(block.height, "its header is not certified")
    return certified.header


def _check_receipts(history: History, block: CommittedBlock, certified: Header | None) -> None:
    outcome = history.outcome(block.height)
    if outcome is None:  # not executed yet
        return
    if certified and certified != outcome.header:
        raise _fault(block.height, divergence(outcome.header, certified))
    tx_hashes = b"".join(sha256(tx).digest() for tx in executed_txs(block, outcome))
    if (tx_hashes, list_root(tx_hashes)) != (outcome.tx_hashes, outcome.header.tx_root):
        raise _fault(block.height, "its transactions are not those of its header")
    if history.results_root(block.height) != outcome.header.results_root:
        raise _fault(block.height, "its receipts are not those of its header")


def _check_state(home: Home, history: History) -> int | None:
    with kit_state(home) as state:
        if state is None:
            return None
        state.audit()
        outcome = history.outcome(state.height)
        if state.height and (outcome is None or outcome.header.app_hash != state.root):
            raise _fault(state.height, "the application's state is not that of its header")
        return state.height


def _fault(height: int, finding: str) -> LedgerError:
    return LedgerError(f"block {height} fails the audit: {finding}")
