"""Takes the last certified state out of a surviving home, and puts it into a new chain's."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from app.loader import is_socket_app
from consensus.chain.archive import Archive
from consensus.chain.header import CertifiedHeader, Header
from ledger.errors import LedgerError
from ledger.executor.executor import Executor
from ledger.executor.history import History
from ledger.executor.messages import Setup
from ledger.executor.setup import executor_setup
from ledger.executor.snapshots import snapshot_heights
from ledger.formats.epochs import encode_proof
from ledger.formats.export import Export, ExportCertificate
from ledger.formats.feed import Checkpoint
from ledger.home.chain_store import open_chain_store
from ledger.home.folder import Home
from ledger.home.replacement import require_settled, settle_replacement
from ledger.maintenance.download import Download
from ledger.maintenance.progress import Progress
from ledger.maintenance.rebuilding import Start, execute_blocks, rebuild, snapshot_chunks
from ledger.maintenance.state import kit_state
from ledger.node.core.views import signed_header
from ledger.primitives.fsync import make_directory, move, sync_tree
from storage.errors import InvalidSnapshotError, StoreError


@dataclass(frozen=True)
class Exported:
    header: Header
    blocks_left_out: int  # that were decided, but whose header too few validators signed


def export_state(home: Home, destination: Path, progress: Progress) -> Exported:
    """The home is only read. Blocks that its state lacks are executed in a scratch folder."""
    config, genesis = home.load_config(), home.load_genesis()
    if is_socket_app(config.app):
        raise LedgerError(
            "an ABCI application keeps its own state: export it with its own tools, and give the "
            "result to `ledger genesis draft --comet-genesis`"
        )
    if destination.exists():
        raise LedgerError(f"{destination} already exists; an export never overwrites anything")
    draft = Export(destination.with_name(f"{destination.name}.unfinished"))
    scratch = draft.path / "scratch"
    with ExitStack() as stack:
        stack.enter_context(home.lock())
        store = stack.enter_context(open_chain_store(home.chain_dir, genesis.hash, readonly=True))
        require_settled(store)
        archive = Archive(genesis.committee(), store)
        last = _last_certified(archive)
        shutil.rmtree(draft.path, ignore_errors=True)
        stack.callback(shutil.rmtree, draft.path, ignore_errors=True)
        make_directory(scratch)
        setup = executor_setup(home, config, genesis)
        move(
            _take_snapshot(home, setup, archive, last.header, scratch, progress), draft.snapshot_dir
        )
        shutil.rmtree(scratch)
        draft.genesis_path.write_text(genesis.to_json())
        proofs = tuple(map(encode_proof, archive.proofs()))
        certificate = ExportCertificate(
            header=signed_header(last),
            epoch_proofs=proofs,
            upgraded=any(each.charter.terms.versions for each in archive.proofs()),
        )
        draft.certificate_path.write_text(certificate.to_json())
        sync_tree(draft.path)
        move(draft.path, destination)
        return Exported(last.header, archive.decided_height - last.header.height)


def import_state(home: Home, export: Export, checkpoint: Checkpoint, progress: Progress) -> None:
    """Load an export into the home of a successor chain. It is safe to repeat."""
    storage, genesis = home.load_config().storage, home.load_genesis()
    height = checkpoint.decision.height
    with home.lock(), open_chain_store(home.chain_dir, genesis.hash) as store:
        settle_replacement(home, store)
        if Archive(genesis.committee(), store).first_height > height:
            return
        # Observers join from it. But if no snapshot ever followed, it would hold pruning back.
        is_kept = storage.snapshot_interval or not storage.keep_blocks
        copy = home.snapshots_dir / str(height) if is_kept else home.download_dir
        try:
            shutil.copytree(export.snapshot_dir, copy, dirs_exist_ok=True)
            rebuild(home, store, Start(copy, checkpoint), progress)
        except (InvalidSnapshotError, StoreError, FileNotFoundError) as error:
            shutil.rmtree(copy, ignore_errors=True)
            raise LedgerError(
                f"{export.snapshot_dir} is not the state that the genesis names: {error}. Get "
                "another copy of the export, and run this step again."
            ) from None
        Download(home.download_dir).discard()


def _last_certified(archive: Archive) -> CertifiedHeader:
    for height in range(archive.complete_height, max(archive.first_height - 2, 0), -1):
        if certified := archive.certified_header(height):
            return certified
    raise LedgerError("this home holds no certified block, so it has no state to export")


def _take_snapshot(
    home: Home, setup: Setup, archive: Archive, last: Header, scratch: Path, progress: Progress
) -> Path:
    setup = replace(
        setup, app_dir=str(scratch / "app"), snapshots_dir=str(scratch), snapshot_interval=0
    )
    with (
        closing(History(scratch / "receipts")) as history,
        closing(Executor(setup, history)) as executor,
    ):
        header = _open_by(last.height, executor, scratch / "app", home, archive, progress)
        execute_blocks(executor, archive, header, last.height, progress)
        executor.snapshots.begin(last.height, executor.host.application.export_snapshot())
        while executor.snapshots.is_writing:
            executor.snapshots.write_some()
    return scratch / str(last.height)


def _open_by(
    last_height: int,
    executor: Executor,
    app_dir: Path,
    home: Home,
    archive: Archive,
    progress: Progress,
) -> Header:
    """The home may be damaged, so each state that it has is tried, the newest first."""
    for height, chunks in _stored_states(home, progress):
        if 0 < height <= last_height and (certified := archive.certified_header(height)):
            with suppress(InvalidSnapshotError, StoreError):
                executor.restore(certified.header, chunks)
                return certified.header
            executor.close()
            shutil.rmtree(app_dir)
    if archive.first_height > 1:
        raise LedgerError(
            f"this home has no sound state from block {archive.first_height - 1} to block "
            f"{last_height}, the last that is certified, and it has pruned the blocks before"
        )
    return executor.open().header


def _stored_states(home: Home, progress: Progress) -> Iterator[tuple[int, Iterator[bytes]]]:
    with suppress(StoreError), kit_state(home) as state:
        if state:
            yield state.height, state.export_snapshot()
    for height in reversed(snapshot_heights(home.snapshots_dir)):
        yield height, snapshot_chunks(home.snapshots_dir / str(height), progress)
