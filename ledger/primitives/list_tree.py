"""A Merkle tree over a list of 32-byte leaves, which callers pass concatenated.

Each level hashes the one below in groups of `FAN_OUT`, until one hash is left. The root covers that
hash and the number of leaves. The number fixes the tree's shape, so that an inner hash cannot pass
for a leaf. A proof is a version, the number of leaves, and the rest of the leaf's group at each
level from the bottom up.
"""

from hashlib import sha256

HASH_BYTES = 32
FAN_OUT = 16

_GROUP_BYTES = FAN_OUT * HASH_BYTES
_COUNT_BYTES = 8
_PROOF_VERSION = b"\x01"
_GROUP_TAG = b"\x10"
_ROOT_TAG = b"\x11"


def list_root(leaves: bytes) -> bytes:
    count = _count(leaves)
    level = leaves
    while len(level) > HASH_BYTES:
        level = _level_above(level)
    return _root(count, level)


def list_proof(leaves: bytes, index: int) -> bytes:
    count = _count(leaves)
    if not 0 <= index < count:
        raise IndexError(f"there is no leaf {index} in a list of {count}")
    parts = [_PROOF_VERSION, count.to_bytes(_COUNT_BYTES)]
    level = leaves
    while len(level) > HASH_BYTES:
        own = index * HASH_BYTES
        group = own - own % _GROUP_BYTES
        parts += level[group:own], level[own + HASH_BYTES : group + _GROUP_BYTES]
        level, index = _level_above(level), index // FAN_OUT
    return b"".join(parts)


def verify_list_proof(root: bytes, leaf: bytes, index: int, proof: bytes) -> bool:
    """Whether `proof`, which may be any bytes, shows `leaf` at `index` under `root`."""
    offset = 1 + _COUNT_BYTES
    count = int.from_bytes(proof[1:offset])
    if proof[:1] != _PROOF_VERSION or len(leaf) != HASH_BYTES or not 0 <= index < count:
        return False
    digest, width = leaf, count
    while width > 1:
        index, place = divmod(index, FAN_OUT)
        members = min(FAN_OUT, width - index * FAN_OUT)
        own, end = offset + place * HASH_BYTES, offset + (members - 1) * HASH_BYTES
        digest = sha256(_GROUP_TAG + proof[offset:own] + digest + proof[own:end]).digest()
        offset, width = end, (width + FAN_OUT - 1) // FAN_OUT
    return offset == len(proof) and _root(count, digest) == root


def _count(leaves: bytes) -> int:
    count, extra = divmod(len(leaves), HASH_BYTES)
    if extra:
        raise ValueError(f"{len(leaves)} bytes are not a whole number of {HASH_BYTES}-byte leaves")
    return count


def _level_above(level: bytes) -> bytes:
    return b"".join(
        sha256(_GROUP_TAG + level[start : start + _GROUP_BYTES]).digest()
        for start in range(0, len(level), _GROUP_BYTES)
    )


def _root(count: int, top: bytes) -> bytes:
    return sha256(_ROOT_TAG + count.to_bytes(_COUNT_BYTES) + top).digest()
