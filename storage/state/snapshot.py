"""The state as a series of chunks, each a version and a list of keys with their values."""

from collections.abc import Iterable, Iterator

from msgspec import DecodeError, msgpack

from storage.errors import InvalidSnapshotError

MAX_CHUNK_BYTES = 4 * 1024 * 1024

_VERSION = b"\x01"
#: A chunk ends with the item that takes it past this size.
_TARGET_BYTES = 1024 * 1024
_MAX_FRAMING_BYTES_PER_ITEM = 11

Item = tuple[bytes, bytes]


def encode_chunks(items: Iterable[Item]) -> Iterator[bytes]:
    """Yield the items in chunks. An empty state gives one empty chunk."""
    chunk: list[Item] = []
    size_bytes = 0
    for key, value in items:
        if size_bytes >= _TARGET_BYTES:
            yield _VERSION + msgpack.encode(chunk)
            chunk, size_bytes = [], 0
        chunk.append((key, value))
        size_bytes += len(key) + len(value) + _MAX_FRAMING_BYTES_PER_ITEM
    yield _VERSION + msgpack.encode(chunk)


def decode_chunk(chunk: bytes) -> list[Item]:
    if len(chunk) > MAX_CHUNK_BYTES:
        raise InvalidSnapshotError(f"a snapshot chunk is over the limit of {MAX_CHUNK_BYTES} bytes")
    if not chunk.startswith(_VERSION):
        raise InvalidSnapshotError("a snapshot chunk is in a format that this version cannot read")
    try:
        return msgpack.decode(chunk[1:], type=list[Item])
    except DecodeError as error:
        raise InvalidSnapshotError(f"a snapshot chunk is malformed: {error}") from error
