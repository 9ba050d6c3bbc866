"""What a node and its application process say to each other. Replies come in request order."""

from typing import Generic, Literal, TypeVar

import msgspec

from app.abci.records import AbciAnswer, AbciIdentity, AbciQuery, BlockReport
from app.interface import ChainInfo, Query, QueryResult, TxResult
from app.kit.dry_run import DryRun
from app.kit.listing import Page, Scan
from consensus.chain.header import Header
from consensus.validators.committee import Versions

Reply = TypeVar("Reply")

HASH_BYTES = 32


class Setup(msgspec.Struct):
    """The first message, which has no reply."""

    app_spec: str
    #: What the genesis calls the application, if anything.
    app_name: str | None
    app_dir: str
    receipts_dir: str
    snapshots_dir: str
    snapshot_interval: int
    chain: ChainInfo
    #: Kept out of `chain`, because it may hold integers too large for MessagePack.
    app_state_json: str
    genesis_hash: bytes
    validators_hash: bytes
    log_level: str
    log_format: str
    #: The longest that one read or check may run.
    time_limit_s: float


class Failure(msgspec.Struct):
    """Sent in place of a reply. A fatal one ends the node; the others become exceptions."""

    kind: Literal["fatal", "unavailable", "deferred", "overrun", "crashed", "refused"]
    message: str = ""
    height: int = 0
    code: int = 0
    #: The file and line of a crash, which only the node's log may show.
    place: str = ""


class Forked(msgspec.Struct):
    height: int
    cost_s: float


class Opened(msgspec.Struct):
    """`header` is of the application's last block. After a crash, `recorded_height` can be more."""

    header: Header
    recorded_height: int
    rewrites_batches: bool
    calls_back: bool
    report: BlockReport | None = None


class Outcome(msgspec.Struct):
    """An executed block. `batch_sizes` counts each batch's transactions; None if left out."""

    header: Header
    tx_hashes: bytes
    results: list[TxResult]
    batch_sizes: list[int | None]
    report: BlockReport | None = None
    # The fields below are not stored with the receipts.
    #: Which of the batches that were left out the application rejected. The others had no room.
    rejected: tuple[int, ...] = ()
    #: The pending transactions that failed their recheck, by hash.
    stale: dict[bytes, TxResult] = {}

    def tx_hash(self, index: int) -> bytes:
        return self.tx_hashes[index * HASH_BYTES : (index + 1) * HASH_BYTES]

    def tx_hash_range(self, start: int, count: int) -> list[bytes]:
        offsets = range(start * HASH_BYTES, (start + count) * HASH_BYTES, HASH_BYTES)
        return [self.tx_hashes[offset : offset + HASH_BYTES] for offset in offsets]


class TxRecord(msgspec.Struct, array_like=True):
    """One executed transaction. The paths are empty unless a proof was asked for."""

    hash: bytes
    height: int
    time_ms: int
    index: int
    result: TxResult
    tx_path: bytes = b""
    result_path: bytes = b""
    covers_log: bool = True


class Verdicts(msgspec.Struct):
    """The result of `CheckTxs`, by position. A transaction in neither map is admitted."""

    refused: dict[int, TxResult]
    succeeded: dict[int, TxRecord]


class QueryReply(msgspec.Struct):
    height: int
    result: QueryResult


class ScanReply(msgspec.Struct):
    height: int
    page: Page


class DryRunReply(msgspec.Struct):
    height: int
    outcome: DryRun
    #: Kept out of `outcome`, because it may be too large for MessagePack.
    fee_hex: str | None


class SnapshotSummary(msgspec.Struct):
    height: int
    chunks: int = 0
    size_bytes: int = 0


class Pruned(msgspec.Struct):
    """The blocks before `needed_from` are needed neither for a replay nor after a snapshot."""

    done: bool
    needed_from: int


class Request(msgspec.Struct, Generic[Reply], tag=True):
    """A request whose reply has the type `Reply`."""


class Open(Request[Opened]):
    """Open the application, or open it again after it was unavailable."""

    #: Each epoch's first height and versions, since only the application knows its own height.
    epochs: tuple[tuple[int, Versions], ...] = ()


class CheckTxs(Request[Verdicts]):
    txs: list[bytes]
    hashes: list[bytes]


class CheckTx(Request[TxResult]):
    """Check one transaction: for a client, or because its `CheckTxs` overran."""

    tx: bytes


class FindSucceeded(Request[dict[int, TxRecord]]):
    """Find which of these transactions have already succeeded, by position."""

    hashes: list[bytes]


class Fork(Request[Forked]):
    """Start a reader, on the socket that has just been passed."""


class Prepare(Request[list[bytes]]):
    txs: list[bytes]


class Execute(Request[Outcome]):
    height: int
    hash: bytes
    time_ms: int
    origins: list[int]
    validators_hash: bytes
    validators: tuple[bytes, ...]
    versions: Versions
    #: Those of the next block, by which checks and reads go until it comes.
    next_versions: Versions
    #: The mempool's transactions, to check again after the commit unless the block holds them.
    pending: list[bytes] | None
    payloads: list[bytes]


class Flush(Request[None]):
    """No block has come for a while: write out what is held back, and probe the application."""


class GetChosenValidators(Request[tuple[int, dict[bytes, str | None] | None]]):
    """The reply is the application's height, and the validators that its state names."""


class RunQuery(Request[QueryReply]):
    query: Query


class ScanKeys(Request[ScanReply]):
    scan: Scan


class Simulate(Request[DryRunReply]):
    tx: bytes


class DescribeApplication(Request[str]):
    """The reply is JSON."""


class AskAbci(Request[AbciAnswer | None]):
    """The reply is None if the application is not an ABCI one."""

    query: AbciQuery


class IdentifyAbci(Request[AbciIdentity | None]):
    """The reply is None if the application is not an ABCI one."""


class Describe(Request[list[bytes]]):
    """Each reply is JSON text."""

    txs: list[bytes]


class GetOutcome(Request[Outcome | None]):
    height: int


class GetOutcomePart(Request[Outcome | None]):
    """Like `GetOutcome`, with only the hashes and results from `start` up to `stop`."""

    height: int
    start: int
    stop: int


class GetTx(Request[TxRecord | None]):
    hash: bytes
    prove: bool


class GetHeight(Request[int | None]):
    """Find a block by its hash."""

    hash: bytes


class Search(Request[list[TxRecord]]):
    """Find the transactions that have any of the `type.key=value` events."""

    tags: list[str]
    after: tuple[int, int] | None
    descending: bool
    limit: int


class Match(Request[tuple[list[tuple[int, int]], tuple[int, int] | None]]):
    """See `ReceiptLog.match`."""

    tags: list[str]
    low: tuple[int, int]
    high: tuple[int, int]
    descending: bool
    limit: int


class GetTxsAt(Request[list[TxRecord]]):
    """Find transactions by height and index. Those that are pruned are left out."""

    places: list[tuple[int, int]]


class Prune(Request[Pruned]):
    """Write a chunk of an unfinished snapshot, or else prune some receipts of deleted blocks."""

    wanted_from: int
    blocks_from: int


class ListSnapshots(Request[list[SnapshotSummary]]):
    pass


class ReadChunk(Request[bytes | None]):
    height: int
    index: int


#: The reads during which an application may read from its node: see `Host.calls_back`.
AnyQuery = RunQuery | AskAbci | IdentifyAbci | CheckTx
#: The reads that can run an application's code. A reader takes no others.
ApplicationRead = CheckTx | RunQuery | Describe | ScanKeys | Simulate | DescribeApplication
