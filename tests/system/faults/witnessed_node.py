"""`ledger`, noting each statement that it signs as it leaves, in a file that outlives every fault.

Peers would notice only the contradictions of which they heard both halves, and remembered one.
"""

import json
import os
import sys
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from consensus import wire
from consensus.validators.crypto import Ed25519Crypto
from ledger.node.validator.links.mesh import Mesh
from ledger_command import main

WITNESSED = [sys.executable, "-P", __file__]
#: How many of a statement's fields say what it is about. For the rest: kind, slot and iteration.
_SUBJECT_FIELDS = {"batch": 4, "header": 2}


def statements(home):
    """By subject, all that a validator has said about it."""
    said = defaultdict(set)
    for line in _record(home).read_text().splitlines():
        statement = json.loads(line)
        said[tuple(statement[: _SUBJECT_FIELDS.get(statement[0], 3)])].add(line)
    return said


def _record(home):
    return Path(home) / "statements.jsonl"


def _append(record, line):
    """The whole line or none of it: a limit on the size of files holds for this one too."""
    size = os.fstat(record).st_size
    with suppress(OSError):
        if os.write(record, line) == len(line):
            return True
    os.ftruncate(record, size)
    return False


def _witness(home):
    record = os.open(_record(home), os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
    sign, send, unsent = Ed25519Crypto.sign, Mesh.send, {}

    def sign_and_remember(crypto, statement):
        signature = sign(crypto, statement)
        unsent[signature] = statement
        return signature

    def note_and_send(mesh, peer, message):
        data = wire.encode(message)
        for signature in [each for each in unsent if each in data]:
            line = json.dumps(unsent[signature], default=bytes.hex).encode() + b"\n"
            if not _append(record, line):
                return  # nothing leaves unnoted, and the node is about to meet the same limit
            del unsent[signature]
        send(mesh, peer, message)

    Ed25519Crypto.sign, Mesh.send = sign_and_remember, note_and_send


if __name__ == "__main__":
    _witness(sys.argv[sys.argv.index("--home") + 1])
    main()
