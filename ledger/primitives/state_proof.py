"""The shape of the state's Merkle trie, and the check of a proof against its root.

A key's path is its SHA-256, read as hexadecimal digits. Its entry is that path followed by the
SHA-256 of its value. A subtree of at most `BUCKET_ENTRIES` entries is one flat, sorted bucket. A
larger one, and always the top, is a branch: the hashes of 16 subtrees, one for each next digit. So
the shape follows from the contents alone, and keys chosen to crowd a bucket only split it.

Branches at `WIDE_DEPTH` take two digits, and have 256 subtrees. A large block changes nearly all of
those branches anyway, and hashing more bytes in them is cheaper than visiting another level.

A proof is a version and then the nodes along the key's path, from the top down to a bucket or an
empty subtree. The same proof shows presence or absence.
"""

from collections.abc import Iterator
from hashlib import sha256

HASH_BYTES = 32
ENTRY_BYTES = 2 * HASH_BYTES
FAN_OUT = 16
WIDE_DEPTH = 2
#: A full bucket still fits one 4 KiB page.
BUCKET_ENTRIES = 60

BUCKET_TAG = b"\x00"
BRANCH_TAG = b"\x01"
MAX_BUCKET_BYTES = 1 + BUCKET_ENTRIES * ENTRY_BYTES

#: Stands for the hash of a subtree with no entries.
EMPTY_HASH = bytes(HASH_BYTES)
EMPTY_ROOT = sha256(BRANCH_TAG + EMPTY_HASH * FAN_OUT).digest()

PROOF_VERSION = b"\x01"


def digits_taken(depth: int) -> int:
    """How many digits of a path choose a child of the branch that `depth` digits lead to."""
    return 2 if depth == WIDE_DEPTH else 1


def route(path: bytes) -> Iterator[bytes]:
    """The digits that choose a child at each branch along `path`."""
    digits, depth = path.hex().encode(), 0
    while step := digits[depth : depth + digits_taken(depth)]:
        yield step
        depth += len(step)


def child_hash(branch: bytes, step: bytes) -> bytes:
    start = 1 + int(step, FAN_OUT) * HASH_BYTES
    return branch[start : start + HASH_BYTES]


def bucket_entries(bucket: bytes) -> list[bytes]:
    return [bucket[start : start + ENTRY_BYTES] for start in range(1, len(bucket), ENTRY_BYTES)]


def verify_state_proof(root: bytes, key: bytes, value: bytes | None, proof: bytes) -> bool:
    """Whether `proof`, which may be any bytes, shows that `key` holds `value` (None: is absent)."""
    if not proof.startswith(PROOF_VERSION + BRANCH_TAG):
        return False
    path = sha256(key).digest()
    expected, offset = root, len(PROOF_VERSION)
    for step in route(path):
        if not proof.startswith(BRANCH_TAG, offset):
            break
        end = offset + 1 + FAN_OUT ** len(step) * HASH_BYTES
        branch = proof[offset:end]
        if end > len(proof) or sha256(branch).digest() != expected:
            return False
        expected, offset = child_hash(branch, step), end
    bucket = proof[offset:]
    if not bucket:
        return expected == EMPTY_HASH and value is None
    if not bucket.startswith(BUCKET_TAG) or sha256(bucket).digest() != expected:
        return False
    found = [entry for entry in bucket_entries(bucket) if entry.startswith(path)]
    return found == ([] if value is None else [path + sha256(value).digest()])
