"""The raw application interface: the methods that every kind of application has.

A node calls `open`, then `info`, then `init_chain` if the application is at height 0. After that
come `finalize_block` and `commit` for each block in order, with `check_tx` and `query` between
blocks. All calls come from one thread. Whatever a method raises halts the node, except that a check
or a query fails alone unless it raises `ApplicationError`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec import Struct

from app.errors import ApplicationError

MAX_TX_BYTES = 1024 * 1024


class ChainInfo(Struct, frozen=True):
    """What the genesis says. `validators` holds their Ed25519 public keys, in order.

    `rules` names the changes of behaviour that the chain has asked for; in an `Application`'s
    `self.chain` they follow the chain's upgrades. `abci` is for the bridge.
    """

    chain_id: str
    time_ms: int
    validators: tuple[bytes, ...]
    t_s: int
    t_a: int
    app_state: Any = None
    rules: tuple[str, ...] = ()
    abci: dict[str, Any] | None = None
    validator_names: tuple[str, ...] = ()
    #: The height of the first block. Only an ABCI application's may be above 1.
    initial_height: int = 1


class Info(Struct, frozen=True):
    """The last block that the application committed; height 0 before the first."""

    height: int
    app_hash: bytes


class Event(Struct, frozen=True, array_like=True, gc=False):
    """Something that a transaction did. Clients search for it by `type.key=value`."""

    type: str
    attributes: tuple[tuple[str, str], ...] = ()


class TxDetails(Struct, frozen=True, array_like=True, gc=False):
    """What an ABCI application adds to a result. No header covers it."""

    gas_wanted: int = 0
    gas_used: int = 0
    codespace: str = ""
    info: str = ""


class TxResult(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """Code 0 is success, any other up to 2**32 - 1 a refusal that `log` explains."""

    code: int = 0
    log: str = ""
    data: bytes = b""
    events: tuple[Event, ...] = ()
    details: TxDetails | None = None


OK = TxResult()


class Block(Struct, frozen=True):
    """A decided block, as an application gets it to execute."""

    height: int
    time_ms: int
    hash: bytes
    txs: Sequence[bytes]


class BlockResult(Struct, frozen=True):
    """One result for each transaction, and a hash of the state that the block leaves."""

    results: Sequence[TxResult]
    app_hash: bytes


class Query(Struct, frozen=True):
    """A read of the committed state. With `prove`, the answer should carry a proof."""

    path: str
    data: bytes = b""
    prove: bool = False


class QueryResult(Struct, frozen=True):
    """`value` is None where nothing is stored. A non-zero `code` refuses the query."""

    value: bytes | None = None
    proof: bytes | None = None
    code: int = 0
    log: str = ""


class RawApplication(ABC):
    """An application that brings its own store. Most authors want `Application` instead."""

    #: Whether a result's log and events are the same on every node, so that headers cover them.
    deterministic_logs = True

    def open(self, directory: Path, chain: ChainInfo) -> None:  # noqa: B027
        """Take hold of resources. `directory` exists and is the application's alone."""

    @abstractmethod
    def info(self) -> Info:
        """Say how far the state has come. The node replays the blocks after it."""

    @abstractmethod
    def init_chain(self, chain: ChainInfo) -> bytes:
        """Set up the state before the first block, and return its hash. May be called again."""

    @abstractmethod
    def check_tx(self, tx: bytes) -> TxResult:
        """Decide whether to admit a transaction. Must not change the replicated state."""

    @abstractmethod
    def finalize_block(self, block: Block) -> BlockResult:
        """Execute a block. Must give the same result on every node, for any bytes at all."""

    @abstractmethod
    def commit(self) -> None:
        """Keep the block just finalized. Writing it to disk may wait until `flush`."""

    @abstractmethod
    def query(self, query: Query) -> QueryResult:
        """Read the state as last committed."""

    def flush(self) -> None:  # noqa: B027
        """Put every committed block on disk."""

    def close(self) -> None:  # noqa: B027
        """Let go of what `open` took."""

    def check_txs(self, txs: Sequence[bytes]) -> Sequence[TxResult]:
        """`check_tx` for many at once, in order."""
        return [self.check_tx(tx) for tx in txs]

    def prepare_batch(self, txs: Sequence[bytes], max_bytes: int) -> Sequence[bytes]:
        """Rewrite, reorder or drop this node's own transactions before they are gossiped."""
        return txs

    def accept_batch(self, batch: Block) -> bool:
        """Decide, the same way on every node, whether a committed batch enters its block."""
        return True

    def chosen_validators(self) -> Mapping[bytes, str | None] | None:
        """Name the validators by the committed state: each key with its card, or None if it is
        a founder's. Asked only on a chain whose genesis lets the application choose."""
        return None

    def describe_tx(self, tx: bytes) -> dict[str, Any] | None:
        """Show a transaction as JSON for people to read, or None if it has no such form."""
        return None

    def export_snapshot(self) -> Iterator[bytes]:
        """Return the state as committed at this call, in chunks of at most 4 MiB.

        The node takes a few chunks at a time, and executes further blocks in between.
        """
        raise ApplicationError(f"{type(self).__name__} does not support snapshots")

    def import_snapshot(self, height: int, chunks: Iterable[bytes]) -> bytes:
        """Fill an empty store from untrusted chunks, and return the app hash of what it holds."""
        raise ApplicationError(f"{type(self).__name__} does not support snapshots")
