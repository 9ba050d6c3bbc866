"""This ledger's records in the JSON shapes of CometBFT 0.38.

64-bit numbers are strings and hashes upper-case hex. A value left as `bytes` becomes base64 when
the answer is encoded.
"""

from collections.abc import Sequence
from datetime import datetime
from hashlib import sha256
from typing import Any, TypeAlias

from msgspec.structs import asdict

from app.abci import conventions
from app.abci.records import AbciAnswer, AbciIdentity, BlockReport, ValidatorPower
from app.interface import TxResult
from consensus.validators.committee import Committee
from ledger.formats.genesis import Genesis
from ledger.models import Block, Receipt, SignedHeader, Status, ValidatorInfo, as_datetime
from ledger.node.core.views import refused_receipt
from ledger.util.hostport import HostPort

Json: TypeAlias = dict[str, Any]

#: Stands for the hashes of what our blocks do not have: commits, evidence, consensus parameters.
_HASH_OF_NOTHING = sha256().hexdigest().upper()
#: An observer has no key, but clients insist on one.
_NO_KEY = bytes(32)
_ED25519_KEY_BYTES = 32


def upper_hex(value: bytes) -> str:
    return value.hex().upper()


def timestamp(time: datetime) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def event(kind: str, attributes: Sequence[tuple[str, str]]) -> Json:
    listed = [{"key": key, "value": value, "index": True} for key, value in attributes]
    return {"type": kind, "attributes": listed}


def tx_result(receipt: Receipt | None = None) -> Json:
    """Without a receipt, a success with nothing to say."""
    receipt = receipt or Receipt(hash=b"", status="committed")
    return {
        "code": receipt.code or 0,
        "data": receipt.data,
        "log": receipt.log or "",
        "info": receipt.info or "",
        "gas_wanted": str(receipt.gas_wanted or 0),
        "gas_used": str(receipt.gas_used or 0),
        "events": [event(each.type, each.attributes) for each in receipt.events or ()],
        "codespace": receipt.codespace or "",
    }


def check_result(result: TxResult) -> Json:
    events = [event(each.type, each.attributes) for each in result.events]
    return tx_result(refused_receipt(b"", result)) | {"data": result.data or None, "events": events}


def identity(given: AbciIdentity) -> Json:
    """As in CometBFT, what is empty or zero is left out."""
    return {name: str(value) for name, value in asdict(given).items() if value}


def block_events(report: BlockReport) -> list[Json]:
    return [event(each.type, each.attributes) for each in report.events]


def validator_updates(report: BlockReport) -> list[Json]:
    return (
        [_validator_update(each) for each in report.chain_state.updates]
        if report.chain_state
        else []
    )


def _validator_update(update: ValidatorPower) -> Json:
    curve = "ed25519" if len(update.key) == _ED25519_KEY_BYTES else "secp256k1"
    key = {"type": f"tendermint.crypto.PublicKey_{curve.title()}", "value": {curve: update.key}}
    return {"pub_key": {"Sum": key}, "power": str(update.power)}


def query_response(answer: AbciAnswer) -> Json:
    ops = [{"type": op.type, "key": op.key, "data": op.data} for op in answer.proof_ops]
    return {
        "code": answer.code,
        "log": answer.log,
        "info": answer.info,
        "index": str(answer.index),
        "key": answer.key,
        "value": answer.value,
        "proofOps": {"ops": ops} if ops else None,
        "height": str(answer.height),
        "codespace": answer.codespace,
    }


def found_tx(receipt: Receipt, tx: bytes) -> Json:
    return {
        "hash": upper_hex(receipt.hash),
        "height": str(receipt.height),
        "index": receipt.index,
        "tx_result": tx_result(receipt),
        "tx": tx,
    }


def block_id(block_hash: bytes) -> Json:
    text = upper_hex(block_hash)
    return {"hash": text, "parts": {"total": 1 if text else 0, "hash": text}}


def header(
    genesis: Genesis,
    committees: tuple[Committee, Committee],
    own: SignedHeader,
    parent: SignedHeader | None,
    proposer: bytes,
) -> Json:
    """A CometBFT header holds the outcome of the block before it. `parent` is None if pruned."""
    is_first = own.height == genesis.initial_height
    keys, next_keys = (list(filter(None, each.verify_keys)) for each in committees)
    return {
        "version": {"block": str(conventions.BLOCK_PROTOCOL), "app": "0"},
        "chain_id": genesis.chain_id,
        "height": str(own.height),
        "time": timestamp(as_datetime(own.time_ms)),
        "last_block_id": block_id(parent.manifest_hash if parent and not is_first else b""),
        "last_commit_hash": _HASH_OF_NOTHING,
        "data_hash": upper_hex(own.tx_root),
        "validators_hash": upper_hex(conventions.validators_hash(keys)),
        "next_validators_hash": upper_hex(conventions.validators_hash(next_keys)),
        "consensus_hash": _HASH_OF_NOTHING,
        "app_hash": upper_hex(parent.app_hash) if parent else "",
        "last_results_hash": upper_hex(parent.results_root) if parent else "",
        "evidence_hash": _HASH_OF_NOTHING,
        "proposer_address": upper_hex(proposer or conventions.proposer_address(keys, own.height)),
    }


def commit(height: int, its_block_id: Json) -> Json:
    """It has no signatures, since ours are not of CometBFT's votes and would not verify as such."""
    return {"height": str(height), "round": 0, "block_id": its_block_id, "signatures": []}


def block_with_id(block: Block, its_header: Json) -> Json:
    return {
        "block_id": block_id(block.hash),
        "block": {
            "header": its_header,
            "data": {"txs": block.txs},
            "evidence": {"evidence": []},
            "last_commit": commit(block.height - 1, its_header["last_block_id"]),
        },
    }


def no_block() -> Json:
    return {"block_id": block_id(b""), "block": None}


def block_meta(block: Block, its_header: Json) -> Json:
    return {
        "block_id": block_id(block.hash),
        "block_size": str(sum(map(len, block.txs))),
        "header": its_header,
        "num_txs": str(block.tx_count),
    }


def tx_results(block: Block) -> Sequence[Json]:
    return [tx_result(receipt) for receipt in block.receipts or ()]


def validator(verify_key: bytes) -> Json:
    return {
        "address": upper_hex(conventions.validator_address(verify_key)),
        "pub_key": {"type": "tendermint/PubKeyEd25519", "value": verify_key},
    }


def node_info(chain_id: str, member: ValidatorInfo | None) -> Json:
    """Describe a validator's node, or an observer if there is no member."""
    return {
        "protocol_version": {
            "p2p": str(conventions.P2P_PROTOCOL),
            "block": str(conventions.BLOCK_PROTOCOL),
            "app": "0",
        },
        "id": conventions.validator_address(member.verify_key if member else _NO_KEY).hex(),
        "listen_addr": f"tcp://{member.address}" if member else "none",
        "network": chain_id,
        "version": conventions.COMET_VERSION,
        "channels": "",
        "moniker": member.name if member else "observer",
        "other": {"tx_index": "on", "rpc_address": ""},
    }


def net_info(now: Status) -> Json:
    own = _own_entry(now)
    linked = {peer.name for peer in now.peers if peer.connected}
    peers = [
        {
            "node_info": node_info(now.chain_id, each),
            "is_outbound": False,
            "connection_status": {},
            "remote_ip": HostPort.parse(each.address).host if each.address else "",
        }
        for each in now.validators
        if each.name in linked
    ]
    return {
        "listening": own is not None,
        "listeners": [f"Listener(@{own.address})"] if own else [],
        "n_peers": str(len(peers)),
        "peers": peers,
    }


def _own_entry(now: Status) -> ValidatorInfo | None:
    return next((each for each in now.validators if each.name == now.name), None)


def status(now: Status, earliest: SignedHeader | None) -> Json:
    own = _own_entry(now)
    key = own.verify_key if own else _NO_KEY
    return {
        "node_info": node_info(now.chain_id, own) | {"moniker": now.name or "observer"},
        "sync_info": {
            "latest_block_hash": upper_hex(now.block_hash),
            "latest_app_hash": upper_hex(now.app_hash),
            "latest_block_height": str(now.height),
            "latest_block_time": timestamp(now.block_time),
            "earliest_block_hash": upper_hex(earliest.manifest_hash) if earliest else "",
            "earliest_app_hash": upper_hex(earliest.app_hash) if earliest else "",
            "earliest_block_height": str(earliest.height if earliest else 0),
            "earliest_block_time": timestamp(as_datetime(earliest.time_ms if earliest else 0)),
            "catching_up": now.state in ("starting", "behind"),
        },
        "validator_info": validator(key)
        | {"voting_power": str(conventions.VOTING_POWER if own else 0)},
    }
