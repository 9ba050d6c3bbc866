"""The transactions of the `kvstore` application.

A transaction is `key=value`, split at the first `=`. Identical bytes are one transaction, so there
is also a salted form, which can repeat an earlier write, delete, and carry any key:

    0x00, the version 1, "S" (set) or "D" (delete), 8 bytes of salt,
    the key's length in 4 bytes (big-endian), the key, the value
"""

import os
import struct

from ledger.primitives.codes import Code, Refused
from ledger.primitives.state_key import MAX_KEY_BYTES

MAX_KV_KEY_BYTES = MAX_KEY_BYTES - len("kv/")

_SALT_BYTES = 8
_SALTED_HEAD = struct.Struct(f">3s{_SALT_BYTES}sI")
_SET = b"\x00\x01S"
_DELETE = b"\x00\x01D"


def set_tx(key: bytes, value: bytes) -> bytes:
    """Return a transaction, different each time, that sets `key`."""
    return _SALTED_HEAD.pack(_SET, os.urandom(_SALT_BYTES), len(key)) + key + value


def delete_tx(key: bytes) -> bytes:
    """Return a transaction, different each time, that deletes `key`."""
    return _SALTED_HEAD.pack(_DELETE, os.urandom(_SALT_BYTES), len(key)) + key


def parse_tx(tx: bytes) -> tuple[bytes, bytes | None]:
    """Return the key, and the value or None for a deletion."""
    value: bytes | None
    if tx[:1] == b"\x00":
        key, value = _parse_salted(tx)
    else:
        key, separator, value = tx.partition(b"=")
        if not separator:
            raise Refused("a kvstore transaction is key=value; this has no =", Code.MALFORMED)
    if not key:
        raise Refused("the key is empty", Code.MALFORMED)
    if len(key) > MAX_KV_KEY_BYTES:
        raise Refused(f"a key may have at most {MAX_KV_KEY_BYTES} bytes", Code.OVER_LIMIT)
    return key, value


def _parse_salted(tx: bytes) -> tuple[bytes, bytes | None]:
    if len(tx) >= _SALTED_HEAD.size:
        operation, _, key_bytes = _SALTED_HEAD.unpack_from(tx)
        key_end = _SALTED_HEAD.size + key_bytes
        if operation == _SET and key_end <= len(tx):
            return tx[_SALTED_HEAD.size : key_end], tx[key_end:]
        if operation == _DELETE and key_end == len(tx):
            return tx[_SALTED_HEAD.size :], None
    raise Refused("starts with a zero byte, but is not a salted set or delete", Code.MALFORMED)
