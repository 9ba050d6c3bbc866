"""All that a node asks of an application, whatever its kind.

A host wraps one application. The node calls the raw interface on `Host.application`, and goes
through the host for everything that differs by kind. `Host` itself serves a raw application, and
its subclasses override what a kit or an ABCI application does differently.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from pathlib import Path
from typing import Any, Protocol

from app.abci.records import AbciAnswer, AbciIdentity, AbciQuery, BlockReport
from app.interface import OK, Block, ChainInfo, Query, RawApplication, TxResult
from app.kit.dry_run import DryRun
from app.kit.invoker import Writes
from app.kit.listing import Page, Scan
from ledger.primitives.codes import Refused


class Versions(Protocol):
    """What an epoch's validators have agreed to run, as far as it concerns an application."""

    @property
    def rules(self) -> tuple[str, ...]: ...

    @property
    def app_version(self) -> int: ...


class Guard(Enum):
    """How the node keeps a check or a read from holding up blocks."""

    #: Run it between blocks. It is brief, or has a time limit of its own.
    NONE = auto()
    #: Run it between blocks, and restart the application's process if it passes the time limit.
    RESTART = auto()
    #: The same, but raise `Interruption` in it once it is slow, and run it again in a reader.
    INTERRUPT = auto()
    #: Run it in a reader, which is a fork of the application's process.
    READER = auto()


class Interruption(KeyboardInterrupt):
    """Raised inside a check from outside. The kit lets it through, as it does its base class."""


class Host:
    #: Whether the application may read from its node while it answers a query.
    calls_back = False
    #: Whether a block that has begun must be finished even if the node is killed.
    must_finish_block = False
    # A raw application's store may not survive a fork or an interruption.
    check_guard = Guard.RESTART
    read_guard = Guard.RESTART

    def __init__(self, application: RawApplication) -> None:
        self.application = application

    # Starting

    def open(self, directory: Path, chain: ChainInfo, save_results: Callable[[], None]) -> None:
        """Open the application. `save_results` is called before any new state reaches the disk."""
        self._save_results = save_results
        self.application.open(directory, chain)

    def resume(self, time_ms: int, report: BlockReport | None) -> None:
        """Give back what the node recorded of the last block that the application holds."""

    def use_versions(self, versions: Versions) -> None:
        """Apply these to the next block, and to the checks and reads that come before it."""

    # Blocks

    @property
    def rewrites_batches(self) -> bool:
        return type(self.application).prepare_batch is not RawApplication.prepare_batch

    @property
    def report(self) -> BlockReport | None:
        """What the node must record of the last block, besides its results."""
        return None

    def choose_batches(
        self, batches: Sequence[Block], origins: Sequence[int], validators: tuple[bytes, ...]
    ) -> list[bool | None]:
        """Say whether each batch enters its block. None means that the block has no room for it."""
        return [bool(self.application.accept_batch(batch)) for batch in batches]

    def commit(self) -> None:
        self._save_results()
        self.application.commit()

    def recheck_txs(self, txs: Sequence[bytes]) -> Sequence[TxResult]:
        """Check pending transactions again after a commit, if the application needs that."""
        return [OK] * len(txs)

    # Reads. Those that an application cannot do raise `Refused`.

    def query_guard(self, query: Query) -> Guard:
        return self.read_guard

    def describe_guard(self, txs: Sequence[bytes]) -> Guard:
        return self.read_guard

    def scan(self, scan: Scan) -> Page:
        raise _unsupported("list its keys")

    def dry_run(self, tx: bytes, time_ms: int) -> DryRun:
        raise _unsupported("do dry runs")

    def describe(self) -> dict[str, Any]:
        raise _unsupported("describe itself")

    def identify_abci(self) -> AbciIdentity | None:
        """Return what an ABCI application says of itself, or None for any other application."""
        return None

    def ask_abci(self, query: AbciQuery) -> AbciAnswer | None:
        """Answer a query in ABCI's own terms, or return None if the application has none."""
        return None

    def enter_reader(self) -> None:
        """Take hold of the state in a new fork. The parent writes nothing until this returns."""

    def recover(self) -> None:
        """Forget what a check had done when it was interrupted or crashed."""

    # Tests

    def watch(
        self, on_writes: Callable[[Writes], None], on_crash: Callable[[BaseException], None]
    ) -> None:
        """Report each step's writes and unexpected exceptions, where the host can see them."""


def _unsupported(purpose: str) -> Refused:
    return Refused(f"this application keeps a store of its own, so it cannot {purpose}")
