"""The JavaScript client as a node serves it: one file that imports nothing."""

import json
from importlib.resources import files

from mnemonic import Mnemonic

_WORDS_IMPORT = 'import("@scure/bip39/wordlists/english.js")'


def client_module() -> bytes:
    source = (files("ledger.client") / "javascript/ledger.js").read_text("utf-8")
    words = json.dumps(" ".join(Mnemonic("english").wordlist))
    return source.replace(_WORDS_IMPORT, f'{{ wordlist: {words}.split(" ") }}').encode()
