"""A limit on the work of one transaction, counted in gas, which every node counts alike.

Only what the author's code asks of the state is counted, never what it costs the store, since that
depends on what a node has in memory.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from app.kit.state import UndoableState
from app.kit.values import as_bytes
from ledger.primitives.codes import Code, Refused
from storage.state.authenticated import AuthenticatedState

# Results depend on these.
READ_GAS = 1
WRITE_GAS = 10
SCAN_GAS = 10
#: Each read, write or scanned item costs one more for every so many bytes of its key and value.
BYTES_PER_GAS = 256

MAX_GAS = 2**63 - 1


@dataclass(frozen=True)
class Budget:
    """Set an application's `budget` to this. Before `from_height`, nothing is counted."""

    gas: int
    from_height: int = 0

    def __post_init__(self) -> None:
        if type(self.gas) is not int or not 0 < self.gas <= MAX_GAS:
            raise ValueError(f"a budget's gas is an integer from 1 to {MAX_GAS}, not {self.gas!r}")
        if type(self.from_height) is not int:
            raise ValueError(f"a budget's from_height is an integer, not {self.from_height!r}")


class MeteredState(UndoableState):
    """A class of its own, so that an application without a budget pays nothing for counting."""

    def __init__(self, store: AuthenticatedState, budget: Budget) -> None:
        super().__init__(store)
        self.budget = budget
        self._spent = 0
        self._is_counting = False

    @property
    def gas_used(self) -> int:
        """By the last transaction."""
        return min(self._spent, self.budget.gas)

    def count(self, execute: Callable[[bytes], object], tx: bytes) -> object:
        """Past the budget this raises `Refused`, even if `execute` has caught the first."""
        self._spent, self._is_counting = 0, True
        try:
            return execute(tx)
        finally:
            self._is_counting = False
            self._require_budget()

    def spend(self, gas: int) -> None:
        super().spend(gas)
        self._use(gas)

    def get(self, key: bytes | str) -> bytes | None:
        key = as_bytes(key, "a key")
        value = super().get(key)
        self._use(READ_GAS, len(key) + len(value or b""))
        return value

    def scan(
        self, prefix: bytes | str = b"", *, start: bytes | str | None = None, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        self._use(SCAN_GAS)
        return self._counted(super().scan(prefix, start=start, reverse=reverse))

    def _counted(self, items: Iterator[tuple[bytes, bytes]]) -> Iterator[tuple[bytes, bytes]]:
        for key, value in items:
            self._use(READ_GAS, len(key) + len(value))
            yield key, value

    def _write(self, key: bytes | str, value: bytes | None, value_bytes: int) -> None:
        key = as_bytes(key, "a key")
        self._use(WRITE_GAS, len(key) + value_bytes)
        super()._write(key, value, value_bytes)

    def _use(self, gas: int, size_bytes: int = 0) -> None:
        if self._is_counting:
            self._spent += gas + size_bytes // BYTES_PER_GAS
            self._require_budget()

    def _require_budget(self) -> None:
        if self._spent > self.budget.gas:
            log = f"a transaction may use at most {self.budget.gas} gas"
            raise Refused(log, Code.OUT_OF_GAS)
