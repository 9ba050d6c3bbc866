"""Updating the state's Merkle trie, whose shape `state_proof` describes.

A node's position is the hexadecimal digits that lead to it. A change is an entry, which sets its
path, or a bare path, which removes it. An update takes all its changes down the trie together, so
it reads and hashes each node on their way once.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from hashlib import sha256

from ledger.primitives.state_proof import (
    BRANCH_TAG,
    BUCKET_TAG,
    EMPTY_HASH,
    ENTRY_BYTES,
    FAN_OUT,
    HASH_BYTES,
    MAX_BUCKET_BYTES,
    bucket_entries,
    child_hash,
    digits_taken,
    route,
)

#: Returns the node at a position where there must be one.
NodeReader = Callable[[bytes], bytes]

#: Nodes by position. An empty one has been removed.
Nodes = dict[bytes, bytes]

_BRANCH = BRANCH_TAG[0]

#: Past this many changes to a bucket, taking it apart is cheaper than splicing each one in.
_MAX_SPLICES = 8

#: By the digits that a branch takes: the step to each child, and where that child's hash lies.
_CHILDREN = {
    width: [
        (b"%0*x" % (width, child), slice(1 + child * HASH_BYTES, 1 + (child + 1) * HASH_BYTES))
        for child in range(FAN_OUT**width)
    ]
    for width in (1, 2)
}


class TreeUpdate:
    """One update, whose new nodes collect in `written`. It reads only what `cached` lacks."""

    def __init__(self, cached: Nodes, read_node: NodeReader) -> None:
        self._cached = cached
        self._read_node = read_node
        self.written: Nodes = {}

    def apply(self, position: bytes, old_hash: bytes, changes: list[bytes]) -> bytes:
        """Apply changes, one per path, to the subtree at `position`, and return its new hash."""
        if old_hash == EMPTY_HASH:
            node = BUCKET_TAG
        else:
            node = self._cached.get(position) or self._read_node(position)
        if node[0] == _BRANCH:
            node = self._update_branch(position, node, changes)
        else:
            if len(changes) > _MAX_SPLICES:
                node = _merge(node, changes)
            else:
                for change in changes:
                    node = _splice(node, change, len(position) >> 1)
            if len(node) > MAX_BUCKET_BYTES:
                node = self._split(position, node)
        if node == BUCKET_TAG:
            self.written[position] = b""
            return EMPTY_HASH
        self.written[position] = node
        return sha256(node).digest()

    def _update_branch(self, position: bytes, old: bytes, changes: list[bytes]) -> bytes:
        depth = len(position)
        width = digits_taken(depth)
        children = _CHILDREN[width]
        byte, shift, mask = depth >> 1, 4 * ((depth + width) & 1), len(children) - 1
        groups: dict[int, list[bytes]] = {}
        for change in changes:
            groups.setdefault(change[byte] >> shift & mask, []).append(change)
        draft = bytearray(old)
        for child, group in groups.items():
            step, place = children[child]
            draft[place] = self.apply(position + step, old[place], group)
        has_removal = HASH_BYTES in map(len, changes)
        return self._collapse(position, bytes(draft)) if has_removal else bytes(draft)

    def _split(self, position: bytes, bucket: bytes) -> bytes:
        empty = BRANCH_TAG + EMPTY_HASH * FAN_OUT ** digits_taken(len(position))
        return self._update_branch(position, empty, bucket_entries(bucket))

    def _collapse(self, position: bytes, branch: bytes) -> bytes:
        """Return one bucket in place of the branch, if what is left below it fits."""
        bucket, merged = BUCKET_TAG, []
        for child, _ in _children(position, branch):
            node = self.written.get(child) or self._cached.get(child) or self._read_node(child)
            bucket += node[1:]
            if node[0] == _BRANCH or len(bucket) > MAX_BUCKET_BYTES:
                return branch
            merged.append(child)
        self.written.update(dict.fromkeys(merged, b""))
        return bucket


def nodes_on_path(read_node: NodeReader, top: bytes, path: bytes) -> Iterator[bytes]:
    node, position = top, b""
    yield node
    for step in route(path):
        if node[0] != _BRANCH or child_hash(node, step) == EMPTY_HASH:
            return
        position += step
        node = read_node(position)
        yield node


def walk(read_node: NodeReader, position: bytes, branch: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Every node below a branch, each with the hash that its parent holds for it."""
    for child, digest in _children(position, branch):
        node = read_node(child)
        yield digest, node
        if node[0] == _BRANCH:
            yield from walk(read_node, child, node)


def _children(position: bytes, branch: bytes) -> Iterator[tuple[bytes, bytes]]:
    for step, place in _CHILDREN[digits_taken(len(position))]:
        if branch[place] != EMPTY_HASH:
            yield position + step, branch[place]


def _splice(bucket: bytes, change: bytes, shared_bytes: int) -> bytes:
    path = change[:HASH_BYTES]
    # The paths here share their first bytes, so the next byte of each is in order.
    column = bucket[1 + shared_bytes :: ENTRY_BYTES]
    start = 1 + ENTRY_BYTES * bisect_left(column, change[shared_bytes])
    while (found := bucket[start : start + HASH_BYTES]) and found < path:
        start += ENTRY_BYTES
    end = start + ENTRY_BYTES if found == path else start
    return b"".join((bucket[:start], b"" if change == path else change, bucket[end:]))


def _merge(bucket: bytes, changes: list[bytes]) -> bytes:
    by_path = {entry[:HASH_BYTES]: entry for entry in bucket_entries(bucket) + changes}
    return BUCKET_TAG + b"".join(sorted(e for e in by_path.values() if len(e) == ENTRY_BYTES))
