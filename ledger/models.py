"""The bodies of the HTTP API. In JSON, hashes and keys are lower-case hex, other bytes base64."""

import binascii
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    PlainSerializer,
    WithJsonSchema,
)

MAX_TXS_PER_REQUEST = 10_000
MAX_SCAN_ITEMS = 1000
MAX_BODY_BYTES = 4 * 1024 * 1024


def _from_hex(value: object) -> object:
    try:
        return bytes.fromhex(value) if isinstance(value, str) else value
    except ValueError:
        raise ValueError("it must be pairs of hexadecimal digits") from None


def _from_base64(value: object) -> object:
    return binascii.a2b_base64(value, strict_mode=True) if isinstance(value, str) else value


def _to_base64(value: bytes) -> str:
    return binascii.b2a_base64(value, newline=False).decode()


def as_datetime(time_ms: int) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=time_ms)


Hex = Annotated[
    bytes,
    BeforeValidator(_from_hex),
    PlainSerializer(lambda value: value.hex(), return_type=str, when_used="json"),
    WithJsonSchema({"type": "string", "contentEncoding": "base16"}),
]
Base64 = Annotated[
    bytes,
    BeforeValidator(_from_base64),
    PlainSerializer(_to_base64, return_type=str, when_used="json"),
    WithJsonSchema({"type": "string", "contentEncoding": "base64"}),
]

#: The HTTP header in which every answer of a node names its chain, by the genesis hash in hex.
GENESIS_HEADER = "Ledger-Genesis"

TxStatus = Literal["pending", "accepted", "committed", "refused", "rewritten", "left_out"]
NodeRole = Literal["validator", "candidate", "departing", "retired", "observer"]
NodeState = Literal["idle", "active", "starting", "behind", "short_of_peers", "stalled", "halted"]


class Model(BaseModel):
    """Fields that a newer node adds are ignored, so that older clients keep working."""

    model_config = ConfigDict(defer_build=True)


class ErrorDetail(Model):
    code: str
    message: str
    result_code: int | None = Field(None, description="The application's code, if it refused")
    resume_from: int | None = Field(None, description="Where to resume a stream that was cut off")


class ErrorBody(Model):
    error: ErrorDetail


class HeaderSignature(Model):
    signer: int = Field(description="The validator's seat")
    signature: Base64


class SignedHeader(Model):
    """What t_s + 1 validators vouch for after executing a block. Height 0 is the genesis state."""

    height: int
    manifest_hash: Hex = Field(description="The block's hash")
    time_ms: int
    validators_hash: Hex
    tx_root: Hex
    results_root: Hex
    app_hash: Hex
    signatures: list[HeaderSignature]


class TxEvent(Model):
    type: str
    attributes: list[tuple[str, str]]


class ReceiptProof(Model):
    """Paths from the transaction's hash and its result, both at `index`, to the header's roots."""

    header: SignedHeader
    tx_path: Base64
    result_path: Base64
    covers_log: bool = Field(description="Whether `log` and `events` are proved too")


class Receipt(Model):
    """Where a transaction stands. Fields that do not apply are left out.

    `pending` is in this node's memory only. `accepted` is on disk at t_s + 1 validators and will
    commit. `committed` is in an executed block, and succeeded if `code` is 0. `refused` was not
    admitted. `rewritten` and `left_out` are what the application did to its batch.
    """

    hash: Hex
    status: TxStatus
    height: int | None = None
    index: int | None = Field(None, description="Position in the block")
    time: datetime | None = Field(None, description="The block's")
    code: int | None = None
    log: str | None = None
    data: Base64 | None = None
    events: list[TxEvent] | None = None
    gas_wanted: int | None = Field(None, description="The budget, or what ABCI reports")
    gas_used: int | None = None
    codespace: str | None = None
    info: str | None = None
    duplicate: bool | None = Field(None, description="These bytes were pending or had succeeded")
    replaced_by: Hex | None = Field(None, description="The hash of the rewritten transaction")
    tx: Base64 | None = None
    decoded: JsonValue = Field(None, description="The transaction as the application shows it")
    proof: ReceiptProof | None = None
    epoch_ended: bool | None = Field(
        None, description="A verifying client's mark: validators who have since changed proved it"
    )


class TxBatch(Model):
    model_config = ConfigDict(extra="forbid")

    txs: list[Base64] = Field(min_length=1, max_length=MAX_TXS_PER_REQUEST, fail_fast=True)


class Receipts(Model):
    results: list[Receipt]


class Block(Model):
    height: int
    hash: Hex
    previous_hash: Hex | None = Field(None, description="Left out once that block is pruned")
    time: datetime
    app_hash: Hex
    path: Literal["fast", "subset"] = Field(description="How this node saw the block decided")
    contributors: list[int] = Field(description="The validators whose buffers made the block")
    tx_count: int
    txs: list[Base64] = Field(description="As executed; all of them unless a range was asked for")
    receipts: list[Receipt] | None = Field(None, description="One for each of `txs`, on request")


class StateProof(Model):
    """A path from the key to the header's app hash. The client derives the key from its query."""

    header: SignedHeader
    path: Base64


class QueryAnswer(Model):
    value: Base64 | None
    height: int
    proof: StateProof | None
    log: str | None = Field(None, description="The application's remark, if it made one")


class ScanItem(Model):
    key: Base64 = Field(description="What a query of the same path takes as its data")
    value: Base64
    proof: Base64 | None = Field(None, description="A path from the key to the header's app hash")


class ScanPage(Model):
    items: list[ScanItem]
    height: int
    next: Base64 | None = Field(description="The last key, if more follow. Use `cursor` to page")
    cursor: str | None = Field(
        None, description="Pass it unchanged as `cursor` for the next page; null on the last"
    )
    header: SignedHeader | None = Field(
        None, description="Of that height, if proofs were asked for"
    )


class Simulation(Model):
    """What a transaction would do if it came first in the block after `height`."""

    code: int
    log: str
    data: Base64
    events: list[TxEvent]
    height: int
    gas_used: int | None = Field(description="Null unless the application has a budget")
    fee: int | None = Field(description="Null unless the application says what it took")


class QueryDescription(Model):
    description: str
    computed: bool = Field(description="If not, it reads keys, which can be listed and proved")
    data: dict[str, JsonValue] | None = Field(description="Its JSON schema; null for bytes")
    answer: dict[str, JsonValue] | None


class AppDescription(Model):
    name: str
    messages: dict[str, dict[str, JsonValue]] = Field(description="JSON schemas, by type")
    queries: dict[str, QueryDescription] = Field(description="By path")
    budget: int | None = Field(description="The gas that a transaction may use")


class PeerStatus(Model):
    index: int
    name: str
    connected: bool
    delay_ms: float | None = Field(description="The longest recent round trip, halved")
    latest_protocol: int | None = Field(None, description="The latest it can run; null if unlinked")
    version: str | None = Field(None, description="The release it last named; null before 0.3")
    flooding: bool = Field(False, description="Cut off for now, for sending useless messages")


class ValidatorInfo(Model):
    name: str
    verify_key: Hex
    seat: int | None = Field(None, description="Its number as a signer and a contributor")
    address: str | None = None


class ChainVersions(Model):
    """What the validators have agreed to run. An upgrade raises them."""

    protocol: int = Field(1, description="The version of the consensus protocol")
    rules: list[str] = Field(default=[], description="The rules of execution that are in force")
    app_version: int = Field(1, description="The version of the application")


class Epoch(ChainVersions):
    """A run of blocks under one committee. A verifying client trusts only `proof`."""

    epoch: int
    id: Hex = Field(description="What a client takes as `trust`; the genesis hash in epoch 0")
    first_height: int
    t_s: int
    t_a: int
    delta_ms: int
    validators: list[ValidatorInfo]
    proof: Base64 | None = Field(description="The last decision before it, and what that names")


class EpochList(Model):
    latest: int
    epochs: list[Epoch]


class PendingChange(ChainVersions):
    """Terms that a validator has approved, and that have neither taken effect nor expired."""

    digest: Hex
    expires: datetime
    t_s: int
    t_a: int
    delta_ms: int
    validators: list[ValidatorInfo]
    approved: list[str]
    approvals_needed: int
    ready: list[str]
    waiting_for: str


class ValidatorMismatch(Model):
    """How an ABCI application's own validator set differs from this chain's validators."""

    only_in_application: list[Hex] = Field(description="Keys that have no vote, and earn nothing")
    only_in_committee: list[str] = Field(description="Names of those who vote, but earn nothing")

    def describe(self) -> str:
        parts = []
        if self.only_in_application:
            keys = ", ".join(map(_to_base64, self.only_in_application))
            parts.append(f"in the application's set but without a vote: {keys}")
        if self.only_in_committee:
            names = ", ".join(self.only_in_committee)
            parts.append(f"voting but not in the application's set: {names}")
        return "; ".join(parts)


class Status(ChainVersions):
    chain_id: str
    genesis_hash: Hex
    version: str
    name: str | None = Field(description="This validator's name; null on an observer")
    state: NodeState
    waiting_for: str = Field(description="The reason for `state`, in words")
    height: int = Field(description="The last block executed")
    app_hash: Hex
    block_hash: Hex
    block_time: datetime
    initial_height: int = Field(1, description="The height of the chain's first block")
    first_height: int = Field(description="The lowest block that this node still holds")
    network_height: int = Field(description="A height that the network is known to have decided")
    clock: datetime
    role: NodeRole | None = None
    epoch: int = Field(0, description="That of the next block, as are the committee and versions")
    n: int
    t_s: int
    t_a: int
    delta_ms: int
    validators: list[ValidatorInfo]
    peers: list[PeerStatus] = Field(description="The other validators; an observer has no links")
    mempool_txs: int
    mempool_bytes: int
    evidence_count: int
    slowed_origins: list[str] = Field(
        default=[], description="Validators whose batches are slowed, as most of them fail"
    )
    changes: list[PendingChange] = Field(default=[], description="An observer knows of none")
    lacks_coin_share: bool = Field(False, description="If so, this validator counts as a fault")
    validator_mismatch: ValidatorMismatch | None = Field(None, description="Only if there is one")

    @property
    def is_pruned(self) -> bool:
        return self.first_height > self.initial_height

    @property
    def ready(self) -> bool:
        return self.state in ("idle", "active")


class Health(Model):
    status: str


class Equivocation(Model):
    """Two signed messages of which an honest validator sends one at most."""

    validator: int
    name: str
    kind: str
    slot: int
    first: Base64
    second: Base64


class EvidenceList(Model):
    evidence: list[Equivocation]


class SnapshotInfo(Model):
    height: int
    chunks: int
    size_bytes: int
    checkpoint: Base64 = Field(description="That height's decision and certified header")


class SnapshotList(Model):
    snapshots: list[SnapshotInfo]
