"""The JavaScript client as a node serves it: one file that imports nothing."""

import json
from importlib.resources import files

from mnemonic import Mnemonic

_WORDS_IMPORT = 'import("@scure/bip39/wordlists/english.js")'


def english_words() -> str:
    """Return BIP-39's English list as the standard's own file has it, with a word on each line."""
    return "".join(f"{word}\n" for word in Mnemonic("english").wordlist)


def client_module() -> bytes:
    source = (files("ledger.client") / "javascript/ledger.js").read_text("utf-8")
    words = json.dumps(english_words().strip())
    return source.replace(_WORDS_IMPORT, f'{{ wordlist: {words}.split("\\n") }}').encode()
