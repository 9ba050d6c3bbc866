"""How this ledger presents itself in CometBFT's terms, to applications and to clients alike."""

from collections.abc import Sequence
from hashlib import sha256
from typing import Any

#: What a genesis calls any ABCI application.
APP_NAME = "abci"
#: Clients choose their dialect by how this starts.
COMET_VERSION = "0.38.0+ledger"
ABCI_VERSION = "2.0.0"
BLOCK_PROTOCOL = 11
P2P_PROTOCOL = 8

#: Every validator has the same say.
VOTING_POWER = 1

#: CometBFT's own defaults, for a chain that is not founded on one of its genesis files.
DEFAULT_CONSENSUS_PARAMS: dict[str, Any] = {
    "block": {"max_bytes": 21 * 1024 * 1024, "max_gas": -1},
    "evidence": {
        "max_age_num_blocks": 100_000,
        "max_age_duration": 48 * 60 * 60 * 10**9,
        "max_bytes": 1024 * 1024,
    },
    "validator": {"pub_key_types": ["ed25519"]},
    "version": {"app": 0},
}


def default_params(verify_keys: Sequence[bytes]) -> dict[str, Any]:
    """What InitChain tells the application where no genesis file of CometBFT's says otherwise."""
    return {
        "time_extra_ns": 0,
        "consensus_params": DEFAULT_CONSENSUS_PARAMS,
        "validators": [{"verify_key": key.hex(), "power": VOTING_POWER} for key in verify_keys],
    }


def validator_address(verify_key: bytes) -> bytes:
    return sha256(verify_key).digest()[:20]


def validators_hash(verify_keys: Sequence[bytes]) -> bytes:
    return sha256(b"".join(verify_keys)).digest()


def proposer_address(verify_keys: Sequence[bytes], height: int) -> bytes:
    """No one validator proposes a block, but one must be named, so they take turns."""
    return validator_address(verify_keys[height % len(verify_keys)])
