"""Between this ledger's records and the fields of ABCI's messages."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from app.abci import conventions
from app.abci.messages import VOTE_FOR_BLOCK, Message, text_of
from app.abci.records import AbciAnswer, ProofOp, ValidatorPower, Validators
from app.interface import ChainInfo, Event, TxDetails, TxResult

_NS_PER_MS = 1_000_000


def init_chain_request(chain: ChainInfo) -> dict[str, Any]:
    params = chain.abci or conventions.default_params(chain.validators)
    return {
        "time": _seconds_and_nanos(chain.time_ms * _NS_PER_MS + params["time_extra_ns"]),
        "chain_id": chain.chain_id.encode(),
        "consensus_params": _consensus_params(params["consensus_params"]),
        "validators": [
            {"pub_key": {"ed25519": bytes.fromhex(each["verify_key"])}, "power": each["power"]}
            for each in params["validators"]
        ],
        "app_state_bytes": _app_state_bytes(chain.app_state),
        "initial_height": chain.initial_height,
    }


def timestamp(time_ms: int) -> dict[str, int]:
    return _seconds_and_nanos(time_ms * _NS_PER_MS)


def commit_info(signers: Validators) -> dict[str, Any]:
    votes = [
        {
            "validator": {"address": conventions.validator_address(each.key), "power": each.power},
            "block_id_flag": VOTE_FOR_BLOCK,
        }
        for each in signers
    ]
    return {"votes": votes}


def validators_of(updates: Iterable[Message]) -> Validators:
    return tuple(
        ValidatorPower(each.pub_key.ed25519 or each.pub_key.secp256k1, each.power)
        for each in updates
    )


def events_of(events: Iterable[Message]) -> tuple[Event, ...]:
    return tuple(
        Event(
            text_of(event.type),
            tuple((text_of(each.key), text_of(each.value)) for each in event.attributes),
        )
        for event in events
    )


def tx_result_of(result: Message) -> TxResult:
    details = (result.gas_wanted, result.gas_used, text_of(result.codespace), text_of(result.info))
    return TxResult(
        result.code,
        text_of(result.log),
        result.data,
        events_of(result.events),
        TxDetails(*details) if any(details) else None,
    )


def answer_of(response: Message) -> AbciAnswer:
    return AbciAnswer(
        code=response.code,
        log=text_of(response.log),
        info=text_of(response.info),
        index=response.index,
        key=response.key,
        value=response.value or None,
        proof_ops=tuple(ProofOp(text_of(op.type), op.key, op.data) for op in response.proof.ops),
        height=response.height,
        codespace=text_of(response.codespace),
    )


def _consensus_params(params: Mapping[str, Any]) -> dict[str, Any]:
    evidence = params["evidence"]
    key_types = [each.encode() for each in params["validator"]["pub_key_types"]]
    return {
        **params,
        "evidence": {
            **evidence,
            "max_age_duration": _seconds_and_nanos(evidence["max_age_duration"]),
        },
        "validator": {"pub_key_types": key_types},
        "abci": {},
    }


def _seconds_and_nanos(time_ns: int) -> dict[str, int]:
    seconds, nanos = divmod(time_ns, 10**9)
    return {"seconds": seconds, "nanos": nanos}


def _app_state_bytes(app_state: object) -> bytes:
    """The same bytes on every node, however its genesis file is laid out."""
    if app_state is None:
        return b""
    return json.dumps(app_state, sort_keys=True, separators=(",", ":")).encode()
