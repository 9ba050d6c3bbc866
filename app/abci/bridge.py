"""An ABCI 0.38 socket application, behind the raw application interface.

Each call becomes one exchange on the connection that CometBFT would use for it: consensus, mempool
or query. The node does the handshake and the replay, as for any application. A block has no
proposer here, so PrepareProposal sees this node's own batch and ProcessProposal each committed one.

A chain with no `abci` in its genesis has no `AbciChainState`. It is told nothing of validators or
limits, so that it replays as it ran.
"""

import time
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from hashlib import sha256
from itertools import accumulate
from pathlib import Path
from typing import Any

from msgspec.structs import asdict, replace

from app.abci import conventions, translation
from app.abci.connection import AbciConnection, AbciFailure, Endpoint, NoServerError
from app.abci.messages import (
    CHECK_AGAIN,
    CHECK_NEW,
    PROPOSAL_ACCEPTED,
    PROPOSAL_REJECTED,
    Message,
    text_of,
)
from app.abci.records import (
    AbciAnswer,
    AbciChainState,
    AbciIdentity,
    AbciQuery,
    BlockReport,
    ValidatorPower,
    Validators,
    updated,
)
from app.abci.unfinished import UnfinishedBlock, listener_of
from app.abci.unsupported import UnsupportedFeatures, suspecting
from app.errors import ApplicationError, ApplicationUnavailableError
from app.interface import (
    Block,
    BlockResult,
    ChainInfo,
    Info,
    Query,
    QueryResult,
    RawApplication,
    TxResult,
)
from ledger.primitives.rules import LONGEST_WAIT_FIRST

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


class AbciApplication(RawApplication):
    """The application that listens at `tcp://HOST:PORT` or `unix://PATH`."""

    deterministic_logs = False

    def __init__(self, address: str) -> None:
        self._endpoint = Endpoint.parse(address)
        self._name = f"the ABCI application at {address}"
        self._connections: dict[str, AbciConnection] = {}
        self._unsupported = UnsupportedFeatures()
        self._height = 0
        self._has_finalized = False
        #: The gas wanted by each transaction that has passed a check since the last block.
        self._gas_wanted: dict[bytes, int] = {}
        #: Of the last block, or of InitChain. The node keeps it, and puts it back after `open`.
        self.report = BlockReport()

    def open(self, directory: Path, chain: ChainInfo) -> None:
        self.close()
        self._chain = chain
        #: The validators' keys, as of the block that was last given.
        self.committee = chain.validators
        #: The rules of the next block.
        self.rules = chain.rules
        self._unfinished = UnfinishedBlock(directory)
        # After a restart the application's own mempool is empty, and a recheck would not fill it.
        self._recheck_type = CHECK_NEW
        try:
            self._connect()
            self._require_no_unfinished_block()
        except ApplicationError as error:
            if isinstance(error, NoServerError):
                self._unfinished.forget()
            self.close()
            raise

    def close(self) -> None:
        while self._connections:
            self._connections.popitem()[1].close()

    def info(self) -> Info:
        response = self._call("query", "info", _INFO_REQUEST)
        if response.last_block_height < 0:
            raise ApplicationError(f"{self._name} reports height {response.last_block_height}")
        self._height = response.last_block_height or self._chain.initial_height - 1
        return Info(response.last_block_height, response.last_block_app_hash)

    def identify(self) -> AbciIdentity:
        response = self._call("query", "info", _INFO_REQUEST)
        return AbciIdentity(text_of(response.data), text_of(response.version), response.app_version)

    def init_chain(self, chain: ChainInfo) -> bytes:
        request = translation.init_chain_request(chain)
        # CometBFT 1.x moved a validator's key to another field, and panics at the empty one.
        with suspecting("is built on CometBFT 1.x"):
            response = self._call("consensus", "init_chain", request)
        self._unsupported.check_init_chain(response, chain)
        if chain.abci:
            validators = translation.validators_of(response.validators) or tuple(
                ValidatorPower(each["pub_key"]["ed25519"], each["power"])
                for each in request["validators"]
            )
            chain_state = AbciChainState(
                updated((), validators), **request["consensus_params"]["block"]
            )
            self.report = BlockReport(
                chain_state=_with_limits(chain_state, response.consensus_params)
            )
        return bytes(response.app_hash)

    def check_tx(self, tx: bytes) -> TxResult:
        return self.check_txs([tx])[0]

    def check_txs(self, txs: Sequence[bytes]) -> Sequence[TxResult]:
        return self._check(txs, CHECK_NEW)

    def recheck_txs(self, txs: Sequence[bytes]) -> Sequence[TxResult]:
        """Check again what is still pending, in order. Commit has reset the state for checks."""
        check_type, self._recheck_type = self._recheck_type, CHECK_AGAIN
        return self._check(txs, check_type) if txs else []

    def prepare_batch(self, txs: Sequence[bytes], max_bytes: int) -> Sequence[bytes]:
        if chain_state := self.report.chain_state:
            if chain_state.max_bytes > 0:
                max_bytes = min(max_bytes, chain_state.max_bytes)
            txs = txs[: _fitting(map(len, txs), max_bytes)]
            txs = txs[: _fitting((self._gas_wanted.get(tx, 0) for tx in txs), chain_state.max_gas)]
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

    def choose_batches(self, batches: Sequence[Block], origins: Sequence[int]) -> list[bool | None]:
        """Say of each batch whether the application accepts it, or None if the block has no room.

        Only CheckTx tells a transaction's gas, and it need not answer alike on every node. But each
        batch keeps to `max_gas` by itself, so under that limit a block takes one. Origins that are
        waiting for room go first, and then the others, starting from a seat that the height picks.
        """
        chain_state = self.report.chain_state
        if chain_state is None:
            return [self.accept_batch(batch) for batch in batches]
        places = {origin: place for place, origin in enumerate(chain_state.waiting)}
        ranks = [
            (places.get(origin, len(places)), (origin - batch.height) % len(self.committee))
            for batch, origin in zip(batches, origins, strict=True)
        ]
        order = sorted(range(len(batches)), key=ranks.__getitem__)
        chosen: list[bool | None] = [None] * len(batches)
        taken_bytes = 0
        for position in order:
            with_it = taken_bytes + sum(map(len, batches[position].txs))
            if 0 < chain_state.max_bytes < with_it or (taken_bytes and chain_state.max_gas >= 0):
                continue
            chosen[position] = self.accept_batch(batches[position])
            if chosen[position]:
                taken_bytes = with_it
        if LONGEST_WAIT_FIRST in self.rules:
            served = {origins[at] for at in order if chosen[at] is not None}
            left_out = [origins[at] for at in order if chosen[at] is None]
            # An origin that was served, and has another batch left out, goes behind all others.
            queue = [each for each in (*chain_state.waiting, *left_out) if each not in served]
            waiting = tuple(dict.fromkeys(queue + left_out))
            self.report = replace(self.report, chain_state=replace(chain_state, waiting=waiting))
        return chosen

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
        if self._chain.abci:
            self._unfinished.note(block.height, self._listener)
        # Nothing before the first of these requests tells 0.37 from 0.38.
        with nullcontext() if self._has_finalized else suspecting("speaks ABCI 0.37"):
            response = self._call("consensus", "finalize_block", request)
        self._has_finalized = True
        if len(response.tx_results) != len(block.txs):
            raise ApplicationError(
                f"{self._name} returned {len(response.tx_results)} results for the "
                f"{len(block.txs)} transactions of block {block.height}"
            )
        self._unsupported.check_block(response, block.height, self._chain)
        if chain_state := self.report.chain_state:
            chain_state = chain_state.after_block(
                translation.validators_of(response.validator_updates)
            )
            chain_state = _with_limits(chain_state, response.consensus_param_updates)
        events = translation.events_of(response.events)
        self.report = BlockReport(events, request["proposer_address"], chain_state)
        results = [translation.tx_result_of(each) for each in response.tx_results]
        return BlockResult(results, response.app_hash)

    def commit(self) -> None:
        self._unsupported.check_commit(self._call("consensus", "commit", {}))
        self._height += 1
        self._gas_wanted.clear()

    def query(self, query: Query) -> QueryResult:
        if query.prove:
            log = "an ABCI application keeps its own store, so this node has no proofs of it"
            return QueryResult(code=BRIDGE_REFUSAL, log=log)
        answer = self.ask(AbciQuery(query.path, query.data))
        return QueryResult(answer.value, code=answer.code, log=answer.log)

    def ask(self, query: AbciQuery) -> AbciAnswer:
        """`query` in ABCI's own terms: at any height, and with the application's own proofs."""
        request = asdict(query) | {"path": query.path.encode(errors="replace")}
        (answer,) = self._exchange("query", "query", [request])
        if isinstance(answer, AbciFailure):
            return AbciAnswer(BRIDGE_REFUSAL, _describe("query", answer))
        return translation.answer_of(answer)

    def _connect(self) -> None:
        query = self._connections["query"] = AbciConnection(self._endpoint, SILENCE_LIMIT_S)
        with suspecting("speaks ABCI 0.34 or older"):
            query.greet()
        self._listener = listener_of(self._endpoint, query.socket)
        self._connections["mempool"] = AbciConnection(self._endpoint, SILENCE_LIMIT_S)
        self._connections["consensus"] = AbciConnection(self._endpoint, None)

    def _require_no_unfinished_block(self) -> None:
        height = max(self.info().height + 1, self._chain.initial_height)
        if self._unfinished.may_be_held(height, self._listener):
            raise ApplicationUnavailableError(
                f"{self._name} was sent block {height} but not its Commit, and executing it twice "
                "could corrupt its state. Stop the application for two seconds and start it again; "
                "this node then goes on. With the setting app_command, the two end together"
            )

    def _check(self, txs: Sequence[bytes], check_type: int) -> list[TxResult]:
        chain_state = self.report.chain_state
        max_bytes = chain_state.max_bytes if chain_state else -1
        requests = [{"tx": tx, "type": check_type} for tx in txs if not 0 < max_bytes < len(tx)]
        answers = iter(self._exchange("mempool", "check_tx", requests))
        return [
            _past_limit(f"has {len(tx)} bytes", max_bytes)
            if 0 < max_bytes < len(tx)
            else self._verdict(tx, next(answers))
            for tx in txs
        ]

    def _verdict(self, tx: bytes, answer: Message | AbciFailure) -> TxResult:
        if isinstance(answer, AbciFailure):
            return TxResult(BRIDGE_REFUSAL, _describe("check_tx", answer))
        chain_state = self.report.chain_state
        if chain_state and chain_state.max_gas >= 0 and not answer.code:
            if not 0 <= answer.gas_wanted <= chain_state.max_gas:
                return _past_limit(f"wants {answer.gas_wanted} gas", chain_state.max_gas)
            self._gas_wanted[tx] = answer.gas_wanted
        return translation.tx_result_of(answer)

    def _proposal(self, height: int, time_ms: int, txs: Sequence[bytes]) -> dict[str, Any]:
        committee = proposers = self.committee
        signers: Validators = ()
        if chain_state := self.report.chain_state:
            if height > self._chain.initial_height:
                signers = chain_state.serving(chain_state.validators, committee)
            # Some applications look the proposer up, so it is one of their own if they have any.
            known = chain_state.serving(chain_state.next_validators, committee)
            proposers = (
                tuple(each.key for each in known or chain_state.latest_validators) or committee
            )
        return {
            "txs": txs,
            "last_commit": translation.commit_info(signers),
            "height": height,
            "time": translation.timestamp(time_ms),
            "next_validators_hash": conventions.validators_hash(committee),
            "proposer_address": conventions.proposer_address(proposers, height),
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


def _past_limit(need: str, limit: int) -> TxResult:
    return TxResult(BRIDGE_REFUSAL, f"the transaction {need}, and a block's limit is {limit}")


def _fitting(costs: Iterable[int], limit: int) -> int | None:
    """How many of the first fit the limit; None for all. A negative limit is none."""
    totals = enumerate(accumulate(costs))
    return next((count for count, total in totals if total > limit >= 0), None)


def _with_limits(chain_state: AbciChainState, params: Message) -> AbciChainState:
    if not params.HasField("block"):
        return chain_state
    return replace(chain_state, max_bytes=params.block.max_bytes, max_gas=params.block.max_gas)


def _hash_of(batch: Block) -> bytes:
    """Never the block's hash, by which an application would reuse its work on this batch."""
    return sha256(batch.hash + b"".join(sha256(tx).digest() for tx in batch.txs)).digest()
