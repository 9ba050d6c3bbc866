"""The tables that a validator keeps.

The *store* holds the chain, and is written in the background:

| table        | key                    | value                                         |
|--------------|------------------------|-----------------------------------------------|
| decisions    | height                 | the manifest and its commit certificate       |
| blocks       | height                 | its batches' keys, once all of them are here  |
| batches      | origin, number, digest | the batch, committed or not                   |
| acknowledged | origin, number, digest | the origin's signature, until it is executed  |
| headers      | height                 | the certified header                          |
| evidence     | validator, slot, kind  | two conflicting signed statements             |
| marks        | name                   | single facts, epochs' proofs, open changes    |

The *journal* is a separate, small store, and a vote waits for no other sync:

| table        | key                    | value                                         |
|--------------|------------------------|-----------------------------------------------|
| journal      | slot, sequence         | this validator's messages in the open slot    |
| unstored     | height                 | a decision, until the store has it            |
| proofs       | epoch                  | an epoch's proof, until the store has it      |

Numbers in keys are big-endian, so that new keys land at the end of a table, or of an origin's run.
"""

from collections.abc import Iterator
from itertools import takewhile
from typing import Protocol, TypeVar

import msgspec

DECISIONS = "decisions"
BLOCKS = "blocks"
BATCHES = "batches"
ACKNOWLEDGED = "acknowledged"
HEADERS = "headers"
EVIDENCE = "evidence"
MARKS = "marks"
TABLES = (DECISIONS, BLOCKS, BATCHES, ACKNOWLEDGED, HEADERS, EVIDENCE, MARKS)

JOURNAL = "journal"
UNSTORED = "unstored"
UNSTORED_PROOFS = "proofs"
JOURNAL_TABLES = (JOURNAL, UNSTORED, UNSTORED_PROOFS)

FIRST_HEIGHT_MARK = b"first_height"
SETTLED_HEIGHT_MARK = b"settled_height"
STANDING_MARK = b"standing"
FORK_MARK = b"fork"
SPLIT_MARK = b"split"  # two certified headers of one height
KEPT_MARK = b"kept"  # the last epoch in which the operator chose between two results
# These are prefixes. Each comment says what follows in the key.
PROOF_MARK = b"proof/"  # the epoch
APPROVAL_MARK = b"approval/"  # the digest of the terms
WITHDRAWAL_MARK = b"withdrawal/"  # the signer and the digest of its deal
PLAN_MARK = b"plan/"  # the id of the change
REBATCHED_MARK = b"rebatched/"  # the key of an own batch whose payload was batched again

Write = tuple[str, bytes, bytes | None]
"""A table, a key, and the new value or None to delete it."""

Stored = TypeVar("Stored")


class Store(Protocol):
    def get(self, table: str, key: bytes) -> bytes | None: ...

    def scan(
        self, table: str, start: bytes = b"", *, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        """Yield rows from `start` upwards, or in reverse from the last key, ignoring `start`."""


def height_key(height: int) -> bytes:
    return height.to_bytes(8, "big")


def height_of(key: bytes) -> int:
    return int.from_bytes(key[:8], "big")


def proof_key(epoch: int) -> bytes:
    return PROOF_MARK + height_key(epoch)


def scan_marks(store: Store, prefix: bytes) -> list[tuple[bytes, bytes]]:
    return list(takewhile(lambda row: row[0].startswith(prefix), store.scan(MARKS, prefix)))


def put(table: str, key: bytes, value: object) -> Write:
    return (table, key, msgspec.msgpack.encode(value))


def delete(table: str, key: bytes) -> Write:
    return (table, key, None)


def read(store: Store, table: str, key: bytes, kind: type[Stored]) -> Stored | None:
    data = store.get(table, key)
    return None if data is None else msgspec.msgpack.decode(data, type=kind)
