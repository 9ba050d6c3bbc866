"""The shape of the state's Merkle trie, and the check of a proof against its root.

A key's path is its SHA-256, read as hexadecimal digits. Its entry is that path followed by the
SHA-256 of its value. A subtree of at most `BUCKET_ENTRIES` entries is one flat, sorted bucket. A
larger one, and always the top, is a branch: the hashes of 16 subtrees, one for each next digit. So
the shape follows from the contents alone, and keys chosen to crowd a bucket only split it.

A proof is a version and then the nodes along the key's path, from the top down to a bucket or an
empty subtree. The same proof shows presence or absence.
"""

from hashlib import sha256

HASH_BYTES = 32
ENTRY_BYTES = 2 * HASH_BYTES
FAN_OUT = 16
#: A full bucket still fits one 4 KiB page.
BUCKET_ENTRIES = 60

BUCKET_TAG = b"\x00"
BRANCH_TAG = b"\x01"
BRANCH_BYTES = 1 + FAN_OUT * HASH_BYTES
MAX_BUCKET_BYTES = 1 + BUCKET_ENTRIES * ENTRY_BYTES

#: Stands for the hash of a subtree with no entries.
EMPTY_HASH = bytes(HASH_BYTES)
EMPTY_BRANCH = BRANCH_TAG + EMPTY_HASH * FAN_OUT
EMPTY_ROOT = sha256(EMPTY_BRANCH).digest()

PROOF_VERSION = b"\x01"


def child_hash(branch: bytes, digit: int) -> bytes:
    start = 1 + digit * HASH_BYTES
    return branch[start : start + HASH_BYTES]


def bucket_entries(bucket: bytes) -> list[bytes]:
    return [bucket[start : start + ENTRY_BYTES] for start in range(1, len(bucket), ENTRY_BYTES)]


def verify_state_proof(root: bytes, key: bytes, value: bytes | None, proof: bytes) -> bool:
    """Whether `proof`, which may be any bytes, shows that `key` holds `value` (None: is absent)."""
    if not proof.startswith(PROOF_VERSION + BRANCH_TAG):
        return False
    path = sha256(key).digest()
    expected, offset = root, len(PROOF_VERSION)
    for digit in path.hex():
        if not proof.startswith(BRANCH_TAG, offset):
            break
        branch = proof[offset : offset + BRANCH_BYTES]
        if len(branch) != BRANCH_BYTES or sha256(branch).digest() != expected:
            return False
        expected, offset = child_hash(branch, int(digit, FAN_OUT)), offset + BRANCH_BYTES
    bucket = proof[offset:]
    if not bucket:
        return expected == EMPTY_HASH and value is None
    if not bucket.startswith(BUCKET_TAG) or sha256(bucket).digest() != expected:
        return False
    found = [entry for entry in bucket_entries(bucket) if entry.startswith(path)]
    return found == ([] if value is None else [path + sha256(value).digest()])
