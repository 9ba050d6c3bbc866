"""Account addresses: `ldg1`, then 20 bytes of the public key's SHA-256 and their CRC-32, in hex.

A CRC, unlike a truncated hash, is certain to catch one or two wrong characters and a swapped pair.
The `1` is the format's version.
"""

import re
from functools import lru_cache
from hashlib import sha256
from zlib import crc32

ADDRESS_PREFIX = "ldg1"

_KEY_HASH_BYTES = 20
_CHECKSUM_BYTES = 4
ADDRESS_LENGTH = len(ADDRESS_PREFIX) + 2 * (_KEY_HASH_BYTES + _CHECKSUM_BYTES)
#: The CRC-32 of any bytes that are followed by their own.
_CRC_RESIDUE = 0x2144DF1C
_NOT_HEX = re.compile("[^0-9a-f]")


class AddressError(ValueError):
    """The text is not an address. The message says what is wrong with it."""


@lru_cache(maxsize=4096)
def address_of(verify_key: bytes) -> str:
    """Return the address of an Ed25519 public key."""
    key_hash = sha256(verify_key).digest()[:_KEY_HASH_BYTES]
    checksum = crc32(key_hash).to_bytes(_CHECKSUM_BYTES, "little")
    return ADDRESS_PREFIX + (key_hash + checksum).hex()


def parse_address(text: str) -> str:
    """Return the canonical, lower-case form of an address in either case."""
    address = text.strip().lower()
    if not address.startswith(ADDRESS_PREFIX):
        raise _invalid(text, f"an address starts with {ADDRESS_PREFIX}")
    if len(address) != ADDRESS_LENGTH:
        raise _invalid(text, f"it has {len(address)} characters, not {ADDRESS_LENGTH}")
    digits = address[len(ADDRESS_PREFIX) :]
    if stray := _NOT_HEX.search(digits):
        raise _invalid(text, f"{stray[0]!a} is not one of 0-9 and a-f")
    if crc32(bytes.fromhex(digits)) != _CRC_RESIDUE:
        raise _invalid(text, "its checksum does not match, so it has a typo")
    return address


def _invalid(text: str, cause: str) -> AddressError:
    return AddressError(f"{text[: 2 * ADDRESS_LENGTH]!a} is not an address: {cause}")
