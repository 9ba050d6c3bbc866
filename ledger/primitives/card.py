"""A validator's card as an application reads it: who it names, and whether that key signed it."""

import json
from hashlib import sha256
from typing import Any, NamedTuple

from nacl.exceptions import CryptoError
from nacl.signing import SigningKey, VerifyKey

CARD_FORMAT = "ledger-card"
#: Comes before the digest in what the author of any of the founders' files signs.
SIGNATURE_DOMAIN = b"ledger/ceremony/1/signature"
MAX_CARD_CHARACTERS = 4096


class CardError(ValueError):
    """The text is not a card. The message is the same on every node."""


class CardOwner(NamedTuple):
    name: str
    verify_key: bytes


def read_card(text: str) -> CardOwner:
    if len(text) > MAX_CARD_CHARACTERS:
        raise CardError(f"a card has at most {MAX_CARD_CHARACTERS} characters")
    try:
        fields = json.loads(text.removeprefix("\ufeff"))
        is_card = fields["format"] == CARD_FORMAT and isinstance(fields["name"], str)
        key = VerifyKey(bytes.fromhex(fields["verify_key"]))
        signature = bytes.fromhex(fields.pop("signature"))
    except (ValueError, TypeError, KeyError, RecursionError):
        is_card = False
    if not is_card:
        raise CardError("this is not a card as `ledger init` writes it")
    try:
        key.verify(_signed_bytes(fields), signature)
    except (CryptoError, RecursionError):
        raise CardError("the card was changed after it was signed") from None
    return CardOwner(fields["name"], bytes(key))


def stand_in_card(name: str, key: SigningKey) -> str:
    """Enough for `read_card`, but with no address or certificate for a node to link by."""
    fields = {"format": CARD_FORMAT, "name": name, "verify_key": bytes(key.verify_key).hex()}
    return json.dumps(fields | {"signature": key.sign(_signed_bytes(fields)).signature.hex()})


def _signed_bytes(fields: dict[str, Any]) -> bytes:
    canonical = json.dumps(fields, sort_keys=True, separators=(",", ":"))
    return SIGNATURE_DOMAIN + sha256(canonical.encode()).digest()
