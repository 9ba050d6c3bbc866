"""The bytes of a signed transaction. Integers are unsigned and big-endian.

    4 bytes   "LTX" and the format's version, 1
    32        the sender's Ed25519 public key
    8         nonce
    8         the last block time at which it is valid, in ms; all ones if it never expires
    1, 1      the lengths of the next two fields
    ...       chain id, UTF-8
    ...       message type, UTF-8
    ...       message, JSON
    64        Ed25519 signature of all the above

The signature covers the bytes as sent, so nobody but the sender can make a second valid form.
"""

import struct
from typing import TYPE_CHECKING

import msgspec
from nacl.bindings import crypto_sign_open
from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey

from ledger.primitives.address import address_of

if TYPE_CHECKING:
    from ledger.primitives.message import Message

_MAGIC = b"LTX"
_VERSION = 1
_HEAD = struct.Struct(">3sB32sQQBB")
_KEY_SPAN = slice(4, 36)
_SIGNATURE_BYTES = 64
_MAX_NAME_BYTES = 255
_MAX_UINT64 = _NEVER = 2**64 - 1
NOT_SIGNED = "not a signed transaction"


class EnvelopeError(ValueError):
    """The bytes are not a signed transaction, or the values do not fit in one."""


class Envelope(msgspec.Struct, frozen=True, gc=False):
    """What a transaction says about itself. `has_valid_signature` tells whether to believe it."""

    verify_key: bytes
    sender: str
    nonce: int
    expires_ms: int | None
    chain_id: str
    type: str
    body: bytes


class RawMessage(msgspec.Struct, frozen=True):
    """A message that is already JSON, for a sender who does not have its class."""

    type: str
    body: bytes


def sign_tx(
    key: SigningKey,
    message: "Message | RawMessage",
    *,
    chain_id: str,
    nonce: int,
    expires_ms: int | None = None,
) -> bytes:
    """Return the transaction. A sender's nonces count up from 0."""
    if not isinstance(message, RawMessage):
        body = message.model_dump_json(by_alias=True, round_trip=True).encode()
        message = RawMessage(type(message).__name__, body)
    expiry = _NEVER if expires_ms is None else expires_ms
    for what, number in (("nonce", nonce), ("expiry", expiry)):
        if not 0 <= number <= _MAX_UINT64:
            raise EnvelopeError(f"the {what} must be from 0 to {_MAX_UINT64}, not {number}")
    chain, kind = chain_id.encode(), message.type.encode()
    for what, name in (("chain id", chain), ("message type", kind)):
        if len(name) > _MAX_NAME_BYTES:
            raise EnvelopeError(f"the {what} is longer than {_MAX_NAME_BYTES} bytes")
    head = _HEAD.pack(_MAGIC, _VERSION, bytes(key.verify_key), nonce, expiry, len(chain), len(kind))
    signed = head + chain + kind + message.body
    return signed + key.sign(signed).signature


def read_tx(tx: bytes) -> Envelope:
    """Take a transaction apart without checking its signature. Raises only `EnvelopeError`."""
    if len(tx) < _HEAD.size + _SIGNATURE_BYTES or not tx.startswith(_MAGIC):
        raise EnvelopeError(NOT_SIGNED)
    _, version, verify_key, nonce, expiry, chain_bytes, type_bytes = _HEAD.unpack_from(tx)
    if version != _VERSION:
        raise EnvelopeError(f"signed transaction of unknown version {version}")
    type_start = _HEAD.size + chain_bytes
    body_start = type_start + type_bytes
    if body_start > len(tx) - _SIGNATURE_BYTES:
        raise EnvelopeError("the signed transaction is cut short")
    try:
        chain_id = tx[_HEAD.size : type_start].decode()
        message_type = tx[type_start:body_start].decode()
    except UnicodeDecodeError:
        raise EnvelopeError("the chain id or message type is not UTF-8") from None
    expires_ms = None if expiry == _NEVER else expiry
    body = tx[body_start:-_SIGNATURE_BYTES]
    sender = address_of(verify_key)
    return Envelope(verify_key, sender, nonce, expires_ms, chain_id, message_type, body)


def without_signature(tx: bytes) -> bytes:
    """The form for a dry run, which no node can make take effect."""
    return tx[:-_SIGNATURE_BYTES] + bytes(_SIGNATURE_BYTES)


def has_valid_signature(tx: bytes) -> bool:
    """Check that the key which `tx` names has signed it."""
    if len(tx) < _HEAD.size + _SIGNATURE_BYTES:
        return False
    try:
        crypto_sign_open(tx[-_SIGNATURE_BYTES:] + tx[:-_SIGNATURE_BYTES], tx[_KEY_SPAN])
    except BadSignatureError:
        return False
    return True
