"""Drives the application: the handshake, admission checks, and blocks into headers.

A block's results reach the disk before its state does. So after a crash the application is level
with the recorded results or behind them, and each block that it replays is compared with them.
"""

import json
import logging
from collections.abc import Iterable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from msgspec.structs import replace

from app.errors import ApplicationError, ApplicationUnavailableError
from app.hosts.base import Host
from app.interface import MAX_TX_BYTES, Block, BlockResult, TxResult
from app.loader import load_host, require_application
from app.thread import on_application_thread
from consensus.chain.header import MAX_APP_HASH_BYTES, Header
from consensus.limits import MAX_PAYLOAD_BYTES
from consensus.validators.committee import Versions
from ledger.executor.history import History, result_leaves
from ledger.executor.messages import (
    CheckTxs,
    Execute,
    Opened,
    Outcome,
    Prepare,
    Prune,
    Pruned,
    Setup,
    Verdicts,
)
from ledger.executor.snapshots import SNAPSHOTS_KEPT, Snapshots
from ledger.formats.payload import MAX_BATCH_TXS, pack_txs, unpack_txs
from ledger.primitives.fsync import make_directory
from ledger.primitives.list_tree import list_root
from storage.errors import InvalidSnapshotError

_REPLAY_ADVICE = "Once the application is right, run `ledger replay` to execute the blocks again."

log = logging.getLogger(__name__)


class Executor:
    def __init__(self, setup: Setup, history: History) -> None:
        self._setup = setup
        self._chain = replace(setup.chain, app_state=json.loads(setup.app_state_json))
        self._genesis_height = setup.chain.initial_height - 1
        self._history = history
        self._host: Host | None = None
        self._absence = "the application is not open yet"
        self._height = 0
        self._validators_hash = setup.validators_hash  # of the block being executed
        self._flushed_height = 0
        self._snapshot_interval = setup.snapshot_interval
        self.snapshots = Snapshots(Path(setup.snapshots_dir))

    @property
    def host(self) -> Host:
        """Raises `ApplicationUnavailableError` unless the application is open."""
        if self._host is None:
            raise ApplicationUnavailableError(self._absence)
        return self._host

    @property
    def height(self) -> int:
        return self._height

    @on_application_thread
    def open(self, epochs: Iterable[tuple[int, Versions]] = ()) -> Opened:
        """Checks and reads before the first block need `epochs`; blocks bring their own rules."""
        host = self._load()
        info = host.application.info()
        self._height, self._flushed_height = info.height or self._genesis_height, 0
        last = self._stored_outcome(info.app_hash) if info.height else self._initialize()
        host.resume(last.header.time_ms, last.report)
        if begun := [versions for first, versions in epochs if first <= self._height + 1]:
            host.use_versions(begun[-1])
        return Opened(
            last.header,
            recorded_height=self._history.log.last_height or 0,
            rewrites_batches=host.rewrites_batches,
            calls_back=host.calls_back,
            report=host.report,
        )

    @on_application_thread
    def restore(self, certified: Header, chunks: Iterable[bytes]) -> None:
        """Start from a snapshot, where `open` would start from the genesis."""
        app_hash = self._load().application.import_snapshot(certified.height, chunks)
        if app_hash != certified.app_hash:
            raise InvalidSnapshotError(
                f"it has the app hash {app_hash.hex()}, but the validators certified "
                f"{certified.app_hash.hex()} at height {certified.height}"
            )
        if self._history.log.last_height is None:  # or the real receipts were carried over
            self._history.append(Outcome(certified, b"", [], []), covers_log=True)

    def drop(self, cause: ApplicationUnavailableError) -> None:
        """Close an application that is out of reach. Requests fail with the cause until `open`."""
        self._absence = str(cause)
        self.close()

    @on_application_thread
    def close(self) -> None:
        self.snapshots.abandon()
        host, self._host = self._host, None
        if host:
            with suppress(ApplicationUnavailableError):
                host.application.close()

    @on_application_thread
    def flush(self) -> None:
        with suppress(ApplicationUnavailableError):
            self.host.application.flush()

    def flush_and_probe(self) -> None:
        """Unlike `flush`, this raises if the application has gone away."""
        self.host.application.flush()
        self.host.application.info()

    def prune(self, request: Prune) -> Pruned:
        self.snapshots.write_some()
        if self.snapshots.is_writing:
            return Pruned(done=False, needed_from=0)
        needed_from = min(
            [request.wanted_from, self._height, *self.snapshots.heights()[-SNAPSHOTS_KEPT:]]
        )
        if needed_from > self._flushed_height:
            self.host.application.flush()
            self._flushed_height = self._height
        # The header before the first block is what the next start compares the state with.
        return Pruned(self._history.log.prune(request.blocks_from - 1), needed_from)

    def check(self, request: CheckTxs) -> Verdicts:
        succeeded = self._history.succeeded(request.hashes)
        fresh = [position for position in range(len(request.txs)) if position not in succeeded]
        results = self.host.application.check_txs([request.txs[position] for position in fresh])
        refused = {at: result for at, result in zip(fresh, results, strict=True) if result.code}
        return Verdicts(refused, succeeded)

    def prepare(self, request: Prepare) -> list[bytes]:
        txs = list(self.host.application.prepare_batch(request.txs, MAX_TX_BYTES))
        payload = pack_txs(txs)
        if len(payload) > MAX_PAYLOAD_BYTES or unpack_txs(payload) != txs:
            raise ApplicationError(
                f"the application prepared a batch with an empty transaction, more than "
                f"{MAX_BATCH_TXS} transactions or more than {MAX_TX_BYTES} bytes"
            )
        return txs

    @on_application_thread
    def execute(self, request: Execute) -> Outcome:
        host, self._validators_hash = self.host, request.validators_hash
        host.use_versions(request.versions)
        batches = [
            Block(request.height, request.time_ms, request.hash, unpack_txs(payload))
            for payload in request.payloads
        ]
        verdicts = host.choose_batches(batches, request.origins, request.validators)
        txs: list[bytes] = []
        batch_sizes: list[int | None] = []
        for batch, is_in in zip(batches, verdicts, strict=True):
            txs += batch.txs if is_in else ()
            batch_sizes.append(len(batch.txs) if is_in else None)
        block = Block(request.height, request.time_ms, request.hash, txs)
        outcome = self._record(block, host.application.finalize_block(block), batch_sizes)
        host.commit()
        host.use_versions(request.next_versions)
        self._height = block.height
        if self._snapshot_interval and block.height % self._snapshot_interval == 0:
            self._begin_snapshot()
        outcome.rejected = tuple(at for at, verdict in enumerate(verdicts) if verdict is False)
        if request.pending is not None:
            outcome.stale = _recheck(host, request.pending, txs)
        return outcome

    def chosen_validators(self) -> dict[bytes, str | None] | None:
        chosen = self.host.application.chosen_validators()
        return None if chosen is None else dict(chosen)

    def _load(self) -> Host:
        self.close()
        require_application(self._setup.app_spec, self._setup.app_name)
        directory = Path(self._setup.app_dir)
        make_directory(directory)
        host = load_host(self._setup.app_spec)
        host.open(directory, self._chain, save_results=self._history.log.flush)
        self._host = host
        return host

    def _begin_snapshot(self) -> None:
        if self.snapshots.is_writing:
            return
        try:
            chunks = self.host.application.export_snapshot()
        except ApplicationError as error:
            log.error("storage.snapshot_interval has no effect: %s", error)
            self._snapshot_interval = 0
        else:
            self._history.log.flush()  # a repair judges the snapshot by this height's header
            self.snapshots.begin(self._height, chunks)

    def _initialize(self) -> Outcome:
        genesis = Block(self._genesis_height, self._chain.time_ms, self._setup.genesis_hash, [])
        app_hash = self.host.application.init_chain(self._chain)
        return self._record(genesis, BlockResult([], app_hash), [])

    def _stored_outcome(self, app_hash: bytes) -> Outcome:
        outcome = self._history.outcome(self._height)
        recorded = self._history.log.last_height or 0
        if self._height > recorded:
            raise ApplicationError(
                f"the application is at height {self._height}, ahead of this node's {recorded}. "
                "If it outlived this node in mid-block, restart it. Otherwise its state is from "
                "another chain or a later copy: reset it, and the node replays."
            )
        if outcome is None:
            raise _too_far_back(self._height)
        if outcome.header.app_hash != app_hash:
            raise ApplicationError(
                f"at height {self._height} the application's hash is {app_hash.hex()}, but this "
                f"node recorded {outcome.header.app_hash.hex()}. {_REPLAY_ADVICE}"
            )
        return outcome

    def _record(self, block: Block, result: BlockResult, batch_sizes: list[int | None]) -> Outcome:
        if len(result.results) != len(block.txs) or len(result.app_hash) > MAX_APP_HASH_BYTES:
            raise ApplicationError(
                f"at height {block.height} the application gave {len(result.results)} results for "
                f"{len(block.txs)} transactions and a hash of {len(result.app_hash)} bytes; it "
                f"must give one result each and at most {MAX_APP_HASH_BYTES} bytes"
            )
        covers_log = self.host.application.deterministic_logs
        tx_hashes = b"".join([sha256(tx).digest() for tx in block.txs])
        is_genesis = block.height == self._genesis_height
        header = Header(
            height=block.height,
            manifest_hash=block.hash,
            time_ms=block.time_ms,
            validators_hash=self._setup.validators_hash if is_genesis else self._validators_hash,
            tx_root=list_root(tx_hashes),
            results_root=list_root(result_leaves(result.results, covers_log)),
            app_hash=result.app_hash,
        )
        outcome = Outcome(header, tx_hashes, list(result.results), batch_sizes, self.host.report)
        recorded = self._history.log.last_height
        if recorded is None or block.height > recorded:
            self._history.append(outcome, covers_log)
        else:
            self._compare_with_first_run(header)
        return outcome

    def _compare_with_first_run(self, header: Header) -> None:
        before = self._history.outcome(header.height)
        if before is None:
            raise _too_far_back(header.height)
        if before.header != header:
            raise ApplicationError(
                f"the application is not deterministic, or was changed: at height {header.height} "
                f"it now gives app hash {header.app_hash.hex()} and results "
                f"{header.results_root.hex()}, but it gave {before.header.app_hash.hex()} and "
                f"{before.header.results_root.hex()}. {_REPLAY_ADVICE}"
            )


def _recheck(host: Host, pending: list[bytes], executed: list[bytes]) -> dict[bytes, TxResult]:
    gone = set(executed)
    txs = [tx for tx in pending if tx not in gone]
    checked = zip(txs, host.recheck_txs(txs), strict=True)
    return {sha256(tx).digest(): result for tx, result in checked if result.code}


def _too_far_back(height: int) -> ApplicationError:
    return ApplicationError(
        f"the application is at height {height}, and the blocks that follow were pruned. "
        "Run `ledger join` to take the state from a snapshot."
    )
