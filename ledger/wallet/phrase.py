"""From words to a key: a BIP-39 phrase gives a seed, and SLIP-0010 derives an Ed25519 key.

No message here repeats a word of the phrase, since errors end up in logs.
"""

import hmac
import re
import unicodedata
from collections.abc import Sequence

from mnemonic import Mnemonic
from nacl.signing import SigningKey

from ledger.wallet.errors import WalletError

# The first index spells "LDGR". It is no BIP-44 path, so no other chain derives the same key.
KEY_PATH = (0x4C444752, 0)

_HARDENED = 2**31
_WORD_COUNTS = (12, 15, 18, 21, 24)
_WORD = re.compile(r"[^\W\d_]+")


def new_phrase() -> str:
    return Mnemonic("english").generate(strength=256)


def key_from_phrase(text: str) -> SigningKey:
    return derive_key(seed_from_phrase(text), KEY_PATH)


def seed_from_phrase(text: str, extension: str = "") -> bytes:
    """`extension` is what BIP-39 calls the passphrase. Wallets leave it empty."""
    return Mnemonic.to_seed(clean_phrase(text), extension)


def clean_phrase(text: str) -> str:
    """Check a phrase as typed or pasted, ignoring case, spacing, punctuation and numbering."""
    english = Mnemonic("english")
    words = _WORD.findall(unicodedata.normalize("NFKC", text).casefold())
    if len(words) not in _WORD_COUNTS:
        raise WalletError(
            f"a recovery phrase has 12, 15, 18, 21 or 24 words, and this one has {len(words)}"
        )
    for position, word in enumerate(words, start=1):
        if word not in english.wordlist:
            raise WalletError(f"word {position} of the phrase is not in the English BIP-39 list")
    phrase = " ".join(words)
    if not english.check(phrase):
        raise WalletError("the phrase's checksum does not match: a word is wrong or out of order")
    return phrase


def derive_key(seed: bytes, path: Sequence[int]) -> SigningKey:
    """SLIP-0010 for Ed25519, where every step is hardened."""
    node = hmac.digest(b"ed25519 seed", seed, "sha512")
    for index in path:
        key, chain_code = node[:32], node[32:]
        node = hmac.digest(chain_code, b"\0" + key + (_HARDENED + index).to_bytes(4), "sha512")
    return SigningKey(node[:32])
