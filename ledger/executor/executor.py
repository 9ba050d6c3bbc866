"""Drives the application: the handshake, admission checks, and blocks into headers.

A block's results reach the disk before its state does: as the kit flushes, or else before each
commit. So after a crash the application is level with the results or behind them, and what it
replays is compared with them as far as they go.
"""

import json
import logging
from collections.abc import Iterable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, cast

import msgspec
from msgspec.structs import replace

from app.abci.records import AbciAnswer
from app.errors import ApplicationError, ApplicationUnavailableError
from app.interface import MAX_TX_BYTES, Block, BlockResult, RawApplication, TxResult
from app.kit.application import call_before_flush, resume_at
from app.loader import is_socket_app, load_application, require_application
from app.thread import on_application_thread
from consensus.chain.header import MAX_APP_HASH_BYTES, Header
from consensus.limits import MAX_PAYLOAD_BYTES
from ledger.executor.history import History, result_leaves
from ledger.executor.messages import (
    AskAbci,
    CheckTxs,
    Describe,
    Execute,
    Opened,
    Outcome,
    Prepare,
    Prune,
    Pruned,
    QueryReply,
    RunQuery,
    Setup,
    Verdicts,
)
from ledger.executor.snapshots import SNAPSHOTS_KEPT, Snapshots
from ledger.formats.payload import MAX_BATCH_TXS, pack_txs, unpack_txs
from ledger.primitives.fsync import make_directory
from ledger.primitives.list_tree import list_root
from storage.errors import InvalidSnapshotError

if TYPE_CHECKING:  # it needs protobuf, which is an extra
    from app.abci.bridge import AbciApplication

_REPLAY_ADVICE = "Once the application is right, run `ledger replay` to execute the blocks again."

log = logging.getLogger(__name__)


class Executor:
    def __init__(self, setup: Setup, history: History) -> None:
        self._setup = setup
        self._chain = replace(setup.chain, app_state=json.loads(setup.app_state_json))
        self._history = history
        self._application: RawApplication | None = None
        self._absence = "the application is not open yet"
        self._height = 0
        self._validators_hash = setup.validators_hash  # of the block being executed
        self._flushed_height = 0
        self._announces_flushes = False
        self._snapshot_interval = setup.snapshot_interval
        self.snapshots = Snapshots(Path(setup.snapshots_dir))

    @property
    def application(self) -> RawApplication:
        return self.require_open()

    @property
    def height(self) -> int:
        return self._height

    @property
    def _bridge(self) -> "AbciApplication | None":
        is_abci = is_socket_app(self._setup.app_spec)
        return cast("AbciApplication", self.application) if is_abci else None

    def require_open(self) -> RawApplication:
        if self._application is None:
            raise ApplicationUnavailableError(self._absence)
        return self._application

    @on_application_thread
    def open(self) -> Opened:
        application = self._load()
        info = application.info()
        self._height, self._flushed_height = info.height, 0
        header = self._stored_header(info.app_hash) if info.height else self._initialize()
        resume_at(application, header.time_ms)
        return Opened(
            header,
            recorded_height=self._history.log.last_height or 0,
            rewrites_batches=type(application).prepare_batch is not RawApplication.prepare_batch,
            report=self._bridge.report if self._bridge else None,
        )

    @on_application_thread
    def restore(self, certified: Header, chunks: Iterable[bytes]) -> None:
        """Start from a snapshot, where `open` would start from the genesis."""
        app_hash = self._load().import_snapshot(certified.height, chunks)
        if app_hash != certified.app_hash:
            raise InvalidSnapshotError(
                f"it has the app hash {app_hash.hex()}, but the validators certified "
                f"{certified.app_hash.hex()} at height {certified.height}"
            )
        if self._history.log.last_height is None:  # or the real receipts were carried over
            self._history.append(Outcome(certified, b"", [], []), covers_log=True)

    def drop(self, cause: ApplicationUnavailableError) -> None:
        self._absence = str(cause)
        self.close()

    @on_application_thread
    def close(self) -> None:
        self.snapshots.abandon()
        application, self._application = self._application, None
        if application:
            with suppress(ApplicationUnavailableError):
                application.close()

    @on_application_thread
    def flush(self) -> None:
        with suppress(ApplicationUnavailableError):
            self.application.flush()

    def flush_and_probe(self) -> None:
        self.application.flush()
        self.application.info()

    def prune(self, request: Prune) -> Pruned:
        self.snapshots.write_some()
        if self.snapshots.is_writing:
            return Pruned(done=False, needed_from=0)
        needed_from = min(
            [request.wanted_from, self._height, *self.snapshots.heights()[-SNAPSHOTS_KEPT:]]
        )
        if needed_from > self._flushed_height:
            self.application.flush()
            self._flushed_height = self._height
        # The header before the first block is what the next start compares the state with.
        return Pruned(self._history.log.prune(request.blocks_from - 1), needed_from)

    def check(self, request: CheckTxs) -> Verdicts:
        succeeded = self._history.succeeded(request.hashes)
        fresh = [position for position in range(len(request.txs)) if position not in succeeded]
        results = self.application.check_txs([request.txs[position] for position in fresh])
        refused = {at: result for at, result in zip(fresh, results, strict=True) if result.code}
        return Verdicts(refused, succeeded)

    def prepare(self, request: Prepare) -> list[bytes]:
        txs = list(self.application.prepare_batch(request.txs, MAX_TX_BYTES))
        payload = pack_txs(txs)
        if len(payload) > MAX_PAYLOAD_BYTES or unpack_txs(payload) != txs:
            raise ApplicationError(
                f"the application prepared a batch with an empty transaction, more than "
                f"{MAX_BATCH_TXS} transactions or more than {MAX_TX_BYTES} bytes"
            )
        return txs

    @on_application_thread
    def execute(self, request: Execute) -> Outcome:
        self._validators_hash = request.validators_hash
        batches = [
            Block(request.height, request.time_ms, request.hash, unpack_txs(payload))
            for payload in request.payloads
        ]
        if bridge := self._bridge:
            bridge.committee = request.validators
            verdicts = bridge.choose_batches(batches, request.origins)
        else:
            verdicts = [bool(self.application.accept_batch(batch)) for batch in batches]
        txs: list[bytes] = []
        batch_sizes: list[int | None] = []
        for batch, is_in in zip(batches, verdicts, strict=True):
            txs += batch.txs if is_in else ()
            batch_sizes.append(len(batch.txs) if is_in else None)
        block = Block(request.height, request.time_ms, request.hash, txs)
        outcome = self._record(block, self.application.finalize_block(block), batch_sizes)
        if not self._announces_flushes:
            self._history.log.flush()
        self.application.commit()
        self._height = block.height
        if self._snapshot_interval and block.height % self._snapshot_interval == 0:
            self._begin_snapshot()
        outcome.rejected = tuple(at for at, verdict in enumerate(verdicts) if verdict is False)
        if bridge and request.pending is not None:
            outcome.stale = _recheck(bridge, request.pending, txs)
        return outcome

    def query(self, request: RunQuery) -> QueryReply:
        return QueryReply(self._height, self.application.query(request.query))

    def ask(self, request: AskAbci) -> AbciAnswer | None:
        return self._bridge.ask(request.query) if self._bridge else None

    def describe(self, request: Describe) -> list[bytes]:
        return [self._description(tx) for tx in request.txs]

    def _load(self) -> RawApplication:
        self.close()
        require_application(self._setup.app_spec, self._setup.app_name)
        directory = Path(self._setup.app_dir)
        make_directory(directory)
        application = load_application(self._setup.app_spec)
        application.open(directory, self._chain)
        self._announces_flushes = call_before_flush(application, self._history.log.flush)
        self._application = application
        return application

    def _begin_snapshot(self) -> None:
        if self.snapshots.is_writing:
            return
        try:
            chunks = self.application.export_snapshot()
        except ApplicationError as error:
            log.error("storage.snapshot_interval has no effect: %s", error)
            self._snapshot_interval = 0
        else:
            self._history.log.flush()  # a repair judges the snapshot by this height's header
            self.snapshots.begin(self._height, chunks)

    def _description(self, tx: bytes) -> bytes:
        application = self.application
        try:
            return msgspec.json.encode(application.describe_tx(tx))
        except Exception:  # looking at a transaction must never halt the node
            return b"null"

    def _initialize(self) -> Header:
        chain = self._chain
        genesis = Block(0, chain.time_ms, self._setup.genesis_hash, [])
        return self._record(genesis, BlockResult([], self.application.init_chain(chain)), []).header

    def _stored_header(self, app_hash: bytes) -> Header:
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
        if self._bridge and outcome.report:
            self._bridge.report = outcome.report
        return outcome.header

    def _record(self, block: Block, result: BlockResult, batch_sizes: list[int | None]) -> Outcome:
        if len(result.results) != len(block.txs) or len(result.app_hash) > MAX_APP_HASH_BYTES:
            raise ApplicationError(
                f"at height {block.height} the application gave {len(result.results)} results for "
                f"{len(block.txs)} transactions and a hash of {len(result.app_hash)} bytes; it "
                f"must give one result each and at most {MAX_APP_HASH_BYTES} bytes"
            )
        covers_log = self.application.deterministic_logs
        tx_hashes = b"".join([sha256(tx).digest() for tx in block.txs])
        header = Header(
            height=block.height,
            manifest_hash=block.hash,
            time_ms=block.time_ms,
            validators_hash=self._validators_hash if block.height else self._setup.validators_hash,
            tx_root=list_root(tx_hashes),
            results_root=list_root(result_leaves(result.results, covers_log)),
            app_hash=result.app_hash,
        )
        report = self._bridge.report if self._bridge else None
        outcome = Outcome(header, tx_hashes, list(result.results), batch_sizes, report)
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


def _recheck(
    bridge: "AbciApplication", pending: list[bytes], executed: list[bytes]
) -> dict[bytes, TxResult]:
    gone = set(executed)
    txs = [tx for tx in pending if tx not in gone]
    checked = zip(txs, bridge.recheck_txs(txs), strict=True)
    return {sha256(tx).digest(): result for tx, result in checked if result.code}


def _too_far_back(height: int) -> ApplicationError:
    return ApplicationError(
        f"the application is at height {height}, and the blocks that follow were pruned. "
        "Run `ledger join` to take the state from a snapshot."
    )
