"""Gathers signatures into a quorum, and checks a quorum that a peer has gathered."""

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

from consensus.validators.committee import Signature, Signatures, Statement

Verify = Callable[[int, Statement, bytes], bool]
Value = TypeVar("Value")


def are_enough(signers: Iterable[int], size: int) -> bool:
    """Whether there are `size` signers or more, and none is listed twice."""
    listed = list(signers)
    return len(listed) == len(set(listed)) >= size


def is_quorum(
    verify: Verify, statement: Statement, signatures: Sequence[Signature], size: int
) -> bool:
    return are_enough((each.signer for each in signatures), size) and all(
        verify(each.signer, statement, each.signature) for each in signatures
    )


class Tally(Generic[Value]):
    """Verified signatures, grouped by the value that they are for."""

    def __init__(self) -> None:
        self._by_value: dict[Value, dict[int, bytes]] = {}

    def add(self, value: Value, signer: int, signature: bytes) -> None:
        self._by_value.setdefault(value, {})[signer] = signature

    def quorum(self, size: int) -> tuple[Value, Signatures] | None:
        """Return a value that `size` validators signed, with exactly that many signatures."""
        for value, signatures in self._by_value.items():
            if len(signatures) >= size:
                return value, tuple(Signature(*each) for each in signatures.items())[:size]
        return None
