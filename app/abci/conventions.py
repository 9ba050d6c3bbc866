"""How this ledger presents itself in CometBFT's terms, to applications and to clients alike."""

from collections.abc import Sequence
from hashlib import sha256

#: Clients choose their dialect by how this starts.
COMET_VERSION = "0.38.0+ledger"
ABCI_VERSION = "2.0.0"
BLOCK_PROTOCOL = 11
P2P_PROTOCOL = 8

#: Every validator has the same say.
VOTING_POWER = 1

# CometBFT's default consensus parameters. They are stated because applications and clients
# expect to find some; none of them has an effect here.
BLOCK_MAX_BYTES = 21 * 1024 * 1024
BLOCK_MAX_GAS = -1
EVIDENCE_MAX_AGE_BLOCKS = 100_000
EVIDENCE_MAX_AGE_S = 48 * 60 * 60
EVIDENCE_MAX_BYTES = 1024 * 1024


def validator_address(verify_key: bytes) -> bytes:
    return sha256(verify_key).digest()[:20]


def validators_hash(verify_keys: Sequence[bytes]) -> bytes:
    return sha256(b"".join(verify_keys)).digest()


def proposer_address(verify_keys: Sequence[bytes], height: int) -> bytes:
    """No one validator proposes a block, but one must be named, so they take turns."""
    return validator_address(verify_keys[height % len(verify_keys)])
