"""Accounts that sign the Cosmos SDK's bank sends without its program, which is slow to start."""

import hashlib
from itertools import count

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, utils

from app.abci.connection import frame

CHAIN_ID = "sdk-test"
GAS_LIMIT = 100_000
#: Nobody's key, and funded at genesis, so that a send to it always costs the same gas.
SINK = "cosmos1qypqxpq9qcrsszg2pvxq6rs0zqg3yyc5lzv7xu"

_CURVE_ORDER = 2**256 - 0x14551231950B75FC4402DA1732FC9BEBF
_SIGN_DIRECTLY = 1
_BECH32_DIGITS = "qpzry9x8gf2tvdw0s3jn54khce6mua7l"
_BECH32_GENERATOR = (0x3B6A57B2, 0x26508E6D, 0x1EA119FA, 0x3D4233DD, 0x2A1462B3)


class Sender:
    def __init__(self, account_number):
        self.secret = hashlib.sha256(b"sender %d" % account_number).digest()
        self._key = ec.derive_private_key(int.from_bytes(self.secret), ec.SECP256K1())
        self._public = self._key.public_key().public_bytes(
            serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint
        )
        self.address = _bech32(hashlib.new("ripemd160", hashlib.sha256(self._public).digest()))
        self._account_number = account_number
        self._sequences = count()

    def sends(self, how_many):
        """The account's next transactions."""
        return [self.send(next(self._sequences)) for _ in range(how_many)]

    def send(self, sequence, amount=1, gas=GAS_LIMIT):
        transfer = _message(self.address, SINK, _message("stake", str(amount)))
        body = _message(_message("/cosmos.bank.v1beta1.MsgSend", transfer))
        public = _message("/cosmos.crypto.secp256k1.PubKey", _message(self._public))
        signer = _message(public, _message(_message(_SIGN_DIRECTLY)), sequence)
        authority = _message(signer, _message(None, gas))
        signed = _message(body, authority, CHAIN_ID, self._account_number)
        r, s = utils.decode_dss_signature(self._key.sign(signed, ec.ECDSA(hashes.SHA256())))
        return _message(body, authority, r.to_bytes(32) + min(s, _CURVE_ORDER - s).to_bytes(32))


def _message(*fields):
    """Protobuf, with the fields numbered from 1."""
    encoded = b""
    for number, value in enumerate(fields, 1):
        if value and isinstance(value, int):
            encoded += bytes([number << 3]) + _varint(value)
        elif value:
            data = value.encode() if isinstance(value, str) else value
            encoded += bytes([number << 3 | 2]) + frame(data)
    return encoded


def _varint(value):
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _varint(value >> 7)


def _bech32(key_hash, prefix=b"cosmos"):
    digits = _base32(int.from_bytes(key_hash.digest()), 32)
    expanded = [*(letter >> 5 for letter in prefix), 0, *(letter & 31 for letter in prefix)]
    checksum = 1
    for digit in (*expanded, *digits, *bytes(6)):
        top, checksum = checksum >> 25, (checksum & 0x1FFFFFF) << 5 ^ digit
        for bit, term in enumerate(_BECH32_GENERATOR):
            checksum ^= term * (top >> bit & 1)
    text = "".join(_BECH32_DIGITS[digit] for digit in digits + _base32(checksum ^ 1, 6))
    return f"{prefix.decode()}1{text}"


def _base32(value, length):
    return [value >> 5 * place & 31 for place in reversed(range(length))]
