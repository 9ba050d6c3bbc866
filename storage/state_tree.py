"""Updating the state's Merkle trie, whose shape `state_proof` describes.

A node's position is the hexadecimal digits that lead to it. A change is an entry, which sets its
path, or a bare path, which removes it. An update takes sorted changes down the trie together, so it
reads and hashes each node on their way once.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from hashlib import sha256
from struct import Struct

from storage.state_proof import (
    BRANCH_TAG,
    BUCKET_TAG,
    EMPTY_BRANCH,
    EMPTY_HASH,
    ENTRY_BYTES,
    FAN_OUT,
    HASH_BYTES,
    MAX_BUCKET_BYTES,
    bucket_entries,
    child_hash,
)

DIGITS = tuple(b"%x" % digit for digit in range(FAN_OUT))

#: Returns the node at a position where there must be one.
NodeReader = Callable[[bytes], bytes]

#: Nodes by position. An empty one has been removed.
Nodes = dict[bytes, bytes]

_BRANCH = BRANCH_TAG[0]
_CHILD_SLICES = tuple(slice(1 + d * HASH_BYTES, 1 + (d + 1) * HASH_BYTES) for d in range(FAN_OUT))
_split_branch = Struct("x" + f"{HASH_BYTES}s" * FAN_OUT).unpack


class TreeUpdate:
    """One update, whose new nodes collect in `written`. It changes nothing that it reads."""

    def __init__(self, read_node: NodeReader) -> None:
        self._read_node = read_node
        self.written: Nodes = {}

    def apply(self, position: bytes, old_hash: bytes, changes: list[bytes]) -> bytes:
        """Apply sorted changes to the subtree at `position`, and return its new hash."""
        node = BUCKET_TAG if old_hash == EMPTY_HASH else self._read_node(position)
        if node[0] == _BRANCH:
            node = self._update_branch(position, node, changes)
        else:
            node = _update_bucket(node, changes, len(position) >> 1)
            if len(node) > MAX_BUCKET_BYTES:
                node = self._update_branch(position, EMPTY_BRANCH, bucket_entries(node))
        if node == BUCKET_TAG:
            self.written[position] = b""
            return EMPTY_HASH
        self.written[position] = node
        return sha256(node).digest()

    def _update_branch(self, position: bytes, old: bytes, changes: list[bytes]) -> bytes:
        byte, shift = len(position) >> 1, 0 if len(position) & 1 else 4
        groups: dict[int, list[bytes]] = {}
        has_removal = False
        for change in changes:
            digit = change[byte] >> shift & 15
            if digit in groups:
                groups[digit].append(change)
            else:
                groups[digit] = [change]
            if len(change) == HASH_BYTES:
                has_removal = True
        draft = bytearray(old)
        for digit, group in groups.items():
            child = _CHILD_SLICES[digit]
            draft[child] = self.apply(position + DIGITS[digit], old[child], group)
        branch = bytes(draft)
        return self._collapse(position, branch) if has_removal else branch

    def _collapse(self, position: bytes, branch: bytes) -> bytes:
        """Return one bucket in place of the branch, if what is left below it fits."""
        children = _children(position, branch)
        bucket = BUCKET_TAG
        for child in children:
            node = self.written.get(child) or self._read_node(child)
            bucket += node[1:]
            if node[0] == _BRANCH or len(bucket) > MAX_BUCKET_BYTES:
                return branch
        self.written.update(dict.fromkeys(children, b""))
        return bucket


def nodes_on_path(read_node: NodeReader, top: bytes, path: bytes) -> Iterator[bytes]:
    node, position = top, b""
    yield node
    for character in path.hex():
        digit = int(character, FAN_OUT)
        if node[0] != _BRANCH or child_hash(node, digit) == EMPTY_HASH:
            return
        position += DIGITS[digit]
        node = read_node(position)
        yield node


def walk(read_node: NodeReader, position: bytes, branch: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Every node below a branch, each with the hash that its parent holds for it."""
    for digit, digest in zip(DIGITS, _split_branch(branch), strict=True):
        if digest != EMPTY_HASH:
            node = read_node(position + digit)
            yield digest, node
            if node[0] == _BRANCH:
                yield from walk(read_node, position + digit, node)


def _children(position: bytes, branch: bytes) -> list[bytes]:
    hashes = zip(DIGITS, _split_branch(branch), strict=True)
    return [position + digit for digit, digest in hashes if digest != EMPTY_HASH]


def _update_bucket(bucket: bytes, changes: list[bytes], shared_bytes: int) -> bytes:
    """All paths here share their first bytes, so the bucket is sorted by the next byte of each."""
    column = bucket[1 + shared_bytes :: ENTRY_BYTES]
    parts = []
    copied, size = 0, len(bucket)
    for change in changes:
        path = change[:HASH_BYTES]
        start = 1 + ENTRY_BYTES * bisect_left(column, change[shared_bytes])
        while start < size and bucket[start : start + HASH_BYTES] < path:
            start += ENTRY_BYTES
        parts.append(bucket[copied:start])
        if len(change) == ENTRY_BYTES:
            parts.append(change)
        copied = start + ENTRY_BYTES if bucket.startswith(path, start) else start
    parts.append(bucket[copied:])
    return b"".join(parts)
