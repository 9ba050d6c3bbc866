"""Reads CometBFT's `genesis.json` and `priv_validator_key.json`, to found a chain on them.

The Cosmos SDK writes the same genesis with its parameters and validators under `consensus`. Both
are read as CometBFT reads them: an unknown key is ignored, and a missing or null value is zero.
"""

import binascii
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from nacl.signing import SigningKey
from pydantic import ValidationError

from app.abci import conventions
from ledger.errors import LedgerError
from ledger.formats.abci_params import AbciParams, gentxs_of
from ledger.formats.documents import read_json, reason_of
from ledger.formats.genesis import MAX_GENESIS_BYTES, Genesis

_SEED_BYTES = 32
_TIME = re.compile(
    r"(?P<whole>[-0-9]{10}T[:0-9]{8})(?:[.,](?P<part>\d{1,9})\d*)?(?P<zone>Z|[+-][:0-9]{5})"
)
_GO_ZERO_TIME = "0001-01-01T00:00:00Z"


@dataclass(frozen=True)
class CometGenesis:
    chain_id: str
    #: None if the file leaves it to the moment of founding.
    time_ms: int | None
    app_state: Any
    abci: AbciParams
    initial_height: int = 1

    @property
    def params(self) -> dict[str, Any]:
        """The fields of a genesis that the file settles."""
        unsettled = {"time_ms"} if self.time_ms is None else set()
        return {name: value for name, value in vars(self).items() if name not in unsettled}


def application_params(
    app: str | None, committee: Sequence[bytes], app_state: Any, source: CometGenesis | None
) -> dict[str, Any]:
    """Those fields of a new genesis that the application is told."""
    if source is None:
        abci = AbciParams.by_default(committee, app_state) if app == conventions.APP_NAME else None
        return {"app": app, "app_state": app_state, "abci": abci}
    if app != conventions.APP_NAME:
        raise LedgerError(
            "--comet-genesis is for an ABCI application: give --app tcp://HOST:PORT or unix://PATH"
        )
    if app_state is not None:
        raise LedgerError("leave out --app-state: the file given as --comet-genesis has the state")
    return {"app": app, **source.params}


def read_comet_genesis(path: Path | str) -> CometGenesis:
    fields = read_json(path, MAX_GENESIS_BYTES, may_repeat_keys=True)
    match fields:
        case {"format": Genesis.FORMAT}:
            raise LedgerError(f"{path} is this ledger's own genesis, not CometBFT's")
        case {"result": {"genesis": dict()}}:  # as saved from a node's RPC
            fields = fields["result"]["genesis"]
    if not isinstance(fields, dict) or "chain_id" not in fields:
        raise LedgerError(f'{path} is not a CometBFT or Cosmos SDK genesis: no "chain_id" key')
    try:
        return _genesis_of(fields)
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(map(str, problem["loc"]))
        raise LedgerError(f"{path}: {key}: {reason_of(problem)}") from None
    except ValueError as error:
        raise LedgerError(f"{path}: {error}") from None


def read_signing_seed(path: Path | str) -> bytes:
    """The secret of a `priv_validator_key.json`. No error shows any of it."""
    match read_json(path, may_repeat_keys=True):
        case {"priv_key": {"type": "tendermint/PrivKeyEd25519", "value": str(text)}, "pub_key": _}:
            pair = _from_base64(text)
        case {"priv_key": {"type": "tendermint/PrivKeyEd25519"}}:
            raise LedgerError(
                f"{path} has no pub_key: give priv_validator_key.json, not node_key.json"
            )
        case {"priv_key": {"type": str(kind)}}:
            raise LedgerError(f"{path} holds a {kind!r}; a validator's key must be Ed25519")
        case _:
            raise LedgerError(f'{path} is not a priv_validator_key.json: it has no "priv_key" key')
    seed, verify_key = pair[:_SEED_BYTES], pair[_SEED_BYTES:]
    if len(seed) != _SEED_BYTES or bytes(SigningKey(seed).verify_key) != verify_key:
        raise LedgerError(f"{path} is damaged: its priv_key is not an Ed25519 key pair in base64")
    return seed


def unmatched_validators(
    abci: AbciParams, app_state: Any, committee: Collection[bytes]
) -> list[bytes]:
    """The keys that the application's genesis names as validators, and the committee lacks."""
    keys = [each.verify_key for each in abci.validators]
    for gentx in gentxs_of(app_state):
        match gentx:
            case {"body": {"messages": [{"pubkey": {"key": str(text)}}, *_]}}:
                keys.append(_from_base64(text))
    return [key for key in keys if key not in committee]


def _genesis_of(fields: dict[str, Any]) -> CometGenesis:
    if not isinstance(chain_id := fields.get("chain_id"), str):
        raise ValueError("chain_id must be text")
    if not re.fullmatch(r"[0-9]{1,19}", first := str(fields.get("initial_height") or 1)):
        raise ValueError(f"initial_height is {first!r}; it must be a whole number from 0 up")
    consensus = _object(fields, "consensus")
    params = _object(consensus, "params") or _object(fields, "consensus_params")
    if str(_object(params, "abci").get("vote_extensions_enable_height") or 0) != "0":
        raise ValueError("it enables vote extensions, which are not supported")
    listed = consensus.get("validators") or fields.get("validators") or []
    if not isinstance(listed, list):
        raise ValueError("validators must be a list")
    time = fields.get("genesis_time") or _GO_ZERO_TIME
    time_ms, extra_ns = (None, 0) if time == _GO_ZERO_TIME else divmod(_time_ns(time), 1_000_000)
    abci = {
        "time_extra_ns": extra_ns,
        "consensus_params": _consensus_params(params),
        "validators": [_listed_validator(each) for each in listed],
    }
    state, initial_height = fields.get("app_state"), max(int(first), 1)
    return CometGenesis(chain_id, time_ms, state, AbciParams.model_validate(abci), initial_height)


def _consensus_params(params: dict[str, Any]) -> dict[str, Any]:
    """Keep the keys that CometBFT 0.38 knows. A section that is left out has its defaults."""
    known = {}
    for name, defaults in conventions.DEFAULT_CONSENSUS_PARAMS.items():
        given = _object(params, name) or defaults
        known[name] = {key: given.get(key) or type(value)() for key, value in defaults.items()}
    return known


def _object(fields: dict[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(value := fields.get(key) or {}, dict):
        raise ValueError(f"{key} must be an object")
    return value


def _listed_validator(entry: Any) -> dict[str, Any]:
    match entry:
        case {"pub_key": {"type": "tendermint/PubKeyEd25519", "value": str(text)}, "power": power}:
            if len(key := _from_base64(text)) == _SEED_BYTES:
                return {"verify_key": key, "power": power}
    raise ValueError("each of the validators needs a power, and a pub_key that is Ed25519")


def _time_ns(text: object) -> int:
    if found := _TIME.fullmatch(str(text)):
        with suppress(ValueError):
            seconds = int(datetime.fromisoformat(found["whole"] + found["zone"]).timestamp())
            if seconds >= 0:
                return seconds * 10**9 + int((found["part"] or "").ljust(9, "0"))
    raise ValueError(f"genesis_time is {text!r}; it must be like 2025-01-31T12:00:00Z, after 1970")


def _from_base64(text: str) -> bytes:
    try:
        return binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        return b""
