"""An ABCI 0.38 socket application, behind the raw application interface.

Each call becomes one exchange on the connection that CometBFT would use for it: consensus, mempool
or query. The node does the handshake and the replay, as for any application. A block has no
proposer here, so PrepareProposal sees this node's own batch and ProcessProposal each committed one.
"""

import json
import time
from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any

from app.abci import conventions
from app.abci.connection import AbciConnection, AbciFailure, Endpoint
from app.abci.messages import PROPOSAL_ACCEPTED, PROPOSAL_REJECTED, Message, text_of
from app.abci.unsupported import UnsupportedFeatures
from app.errors import ApplicationError, ApplicationUnavailableError
from app.interface import (
    Block,
    BlockResult,
    ChainInfo,
    Event,
    Info,
    Query,
    QueryResult,
    RawApplication,
    TxResult,
)

#: How long Info, Query and CheckTx may go unanswered. Work on a block has no limit, because
#: giving up on an application that is still executing it could execute it twice.
SILENCE_LIMIT_S = 30.0

#: The code of a refusal that comes from the bridge, not from the application.
BRIDGE_REFUSAL = 1

_INFO_REQUEST = {
    "version": conventions.COMET_VERSION.encode(),
    "block_version": conventions.BLOCK_PROTOCOL,
    "p2p_version": conventions.P2P_PROTOCOL,
    "abci_version": conventions.ABCI_VERSION.encode(),
}

_CONSENSUS_PARAMS = {
    "block": {"max_bytes": conventions.BLOCK_MAX_BYTES, "max_gas": conventions.BLOCK_MAX_GAS},
    "evidence": {
        "max_age_num_blocks": conventions.EVIDENCE_MAX_AGE_BLOCKS,
        "max_age_duration": {"seconds": conventions.EVIDENCE_MAX_AGE_S},
        "max_bytes": conventions.EVIDENCE_MAX_BYTES,
    },
    "validator": {"pub_key_types": [b"ed25519"]},
    "version": {},
    "abci": {},
}


class AbciApplication(RawApplication):
    """The application that listens at `tcp://HOST:PORT` or `unix://PATH`."""

    deterministic_logs = False

    def __init__(self, address: str) -> None:
        self._endpoint = Endpoint.parse(address)
        self._name = f"the ABCI application at {address}"
        self._connections: dict[str, AbciConnection] = {}
        self._unsupported = UnsupportedFeatures()
        self._validators: Sequence[bytes] = ()
        self._height = 0
        self._has_finalized = False

    def open(self, directory: Path, chain: ChainInfo) -> None:
        self.close()
        self._validators = chain.validators
        try:
            self._connections["consensus"] = AbciConnection(self._endpoint, None)
            self._connections["mempool"] = AbciConnection(self._endpoint, SILENCE_LIMIT_S)
            self._connections["query"] = AbciConnection(self._endpoint, SILENCE_LIMIT_S)
            self._greet()
        except ApplicationError:
            self.close()
            raise

    def close(self) -> None:
        while self._connections:
            self._connections.popitem()[1].close()

    def info(self) -> Info:
        response = self._call("query", "info", _INFO_REQUEST)
        if response.last_block_height < 0:
            raise ApplicationError(f"{self._name} reports height {response.last_block_height}")
        self._height = response.last_block_height
        return Info(response.last_block_height, response.last_block_app_hash)

    def init_chain(self, chain: ChainInfo) -> bytes:
        request = {
            "time": _timestamp(chain.time_ms),
            "chain_id": chain.chain_id.encode(),
            "consensus_params": _CONSENSUS_PARAMS,
            "validators": [
                {"pub_key": {"ed25519": key}, "power": conventions.VOTING_POWER}
                for key in chain.validators
            ],
            "app_state_bytes": _app_state_bytes(chain.app_state),
            "initial_height": 1,
        }
        response = self._call("consensus", "init_chain", request)
        self._unsupported.check_init_chain(response, chain)
        return bytes(response.app_hash)

    def check_tx(self, tx: bytes) -> TxResult:
        return self.check_txs([tx])[0]

    def check_txs(self, txs: Sequence[bytes]) -> Sequence[TxResult]:
        answers = self._exchange("mempool", "check_tx", [{"tx": tx} for tx in txs])
        return [
            TxResult(BRIDGE_REFUSAL, _describe("check_tx", answer))
            if isinstance(answer, AbciFailure)
            else _tx_result(answer)
            for answer in answers
        ]

    def prepare_batch(self, txs: Sequence[bytes], max_bytes: int) -> Sequence[bytes]:
        request = self._proposal(self._height + 1, time.time_ns() // 1_000_000, txs)
        response = self._call(
            "consensus", "prepare_proposal", request | {"max_tx_bytes": max_bytes}
        )
        prepared = list(response.txs)
        if (size := sum(map(len, prepared))) > max_bytes:
            raise ApplicationError(
                f"{self._name} prepared {size} bytes of transactions; max_tx_bytes is {max_bytes}"
            )
        return prepared

    def accept_batch(self, batch: Block) -> bool:
        request = self._proposal(batch.height, batch.time_ms, batch.txs)
        response = self._call("consensus", "process_proposal", request | {"hash": _hash_of(batch)})
        if response.status not in (PROPOSAL_ACCEPTED, PROPOSAL_REJECTED):
            raise ApplicationError(
                f"{self._name} neither accepted nor rejected a proposal at height {batch.height}"
            )
        return bool(response.status == PROPOSAL_ACCEPTED)

    def finalize_block(self, block: Block) -> BlockResult:
        request = self._proposal(block.height, block.time_ms, block.txs) | {"hash": block.hash}
        try:
            response = self._call("consensus", "finalize_block", request)
        except ApplicationError as error:
            if self._has_finalized:
                raise
            # Nothing before this request tells 0.37 from 0.38.
            raise type(error)(
                f"{error}. If it speaks ABCI 0.37, that is the cause: FinalizeBlock needs 0.38"
            ) from error
        self._has_finalized = True
        if len(response.tx_results) != len(block.txs):
            raise ApplicationError(
                f"{self._name} returned {len(response.tx_results)} results for the "
                f"{len(block.txs)} transactions of block {block.height}"
            )
        self._unsupported.check_block(response, block.height)
        return BlockResult([_tx_result(each) for each in response.tx_results], response.app_hash)

    def commit(self) -> None:
        self._unsupported.check_commit(self._call("consensus", "commit", {}))
        self._height += 1

    def query(self, query: Query) -> QueryResult:
        if query.prove:
            log = "an ABCI application keeps its own store, so this node has no proofs of it"
            return QueryResult(code=BRIDGE_REFUSAL, log=log)
        request = {"path": query.path.encode(errors="replace"), "data": query.data}
        (answer,) = self._exchange("query", "query", [request])
        if isinstance(answer, AbciFailure):
            return QueryResult(code=BRIDGE_REFUSAL, log=_describe("query", answer))
        return QueryResult(answer.value or None, code=answer.code, log=text_of(answer.log))

    def _greet(self) -> None:
        try:
            self.info()
        except ApplicationError as error:
            if self._endpoint.speaks_0_34():
                raise ApplicationError(
                    f"{self._name} speaks ABCI 0.34 or older; this node needs ABCI 0.38"
                ) from error
            raise

    def _proposal(self, height: int, time_ms: int, txs: Sequence[bytes]) -> dict[str, Any]:
        return {
            "txs": txs,
            "last_commit": {},
            "height": height,
            "time": _timestamp(time_ms),
            "next_validators_hash": conventions.validators_hash(self._validators),
            "proposer_address": conventions.proposer_address(self._validators, height),
        }

    def _exchange(
        self, connection: str, method: str, requests: Sequence[dict[str, Any]]
    ) -> list[Message | AbciFailure]:
        if not self._connections:
            raise ApplicationUnavailableError(f"{self._name} is not connected")
        try:
            return self._connections[connection].exchange(method, requests)
        except ApplicationError:
            self.close()  # A late answer must not be taken for that of the next request.
            raise

    def _call(self, connection: str, method: str, request: dict[str, Any]) -> Message:
        (answer,) = self._exchange(connection, method, [request])
        if isinstance(answer, AbciFailure):
            raise ApplicationError(f"{self._name}: {_describe(method, answer)}")
        return answer


def _describe(method: str, failure: AbciFailure) -> str:
    return f"ABCI 0.38's {method} failed with {failure.error!r}"


def _timestamp(time_ms: int) -> dict[str, int]:
    return {"seconds": time_ms // 1000, "nanos": time_ms % 1000 * 1_000_000}


def _app_state_bytes(app_state: object) -> bytes:
    """The same bytes on every node, however its genesis file is laid out."""
    if app_state is None:
        return b""
    return json.dumps(app_state, sort_keys=True, separators=(",", ":")).encode()


def _hash_of(batch: Block) -> bytes:
    """Never the block's hash, by which an application would reuse its work on this batch."""
    return sha256(batch.hash + b"".join(sha256(tx).digest() for tx in batch.txs)).digest()


def _tx_result(result: Message) -> TxResult:
    events = tuple(
        Event(
            text_of(event.type),
            tuple((text_of(each.key), text_of(each.value)) for each in event.attributes),
        )
        for event in result.events
    )
    return TxResult(result.code, text_of(result.log), result.data, events)
