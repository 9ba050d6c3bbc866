"""The base class for applications: the author writes the rules, and this does the rest.

It implements the raw interface over the authenticated state. The workings are in `Invoker`, or have
mangled names, so that an author's own attributes and helpers cannot replace them by accident.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from app.interface import (
    Block,
    BlockResult,
    ChainInfo,
    Info,
    Query,
    QueryResult,
    RawApplication,
    TxResult,
)
from app.kit.answerers import Answerer
from app.kit.invoker import Invoker
from app.kit.marks import Mark, Method
from app.kit.paths import other_paths, require_known_path
from app.kit.state import State
from ledger.primitives.codes import Code, Refused
from ledger.primitives.state_key import MAX_KEY_BYTES, OTHER_PATHS_QUERY, state_key

_ANSWERS = Mark("answers", ("data",))
_BRIEF: set[object] = set()

Brief = TypeVar("Brief")


def brief(code: Brief) -> Brief:
    """Vouch that one of Ledger's own `query` methods, or a class's `describe_tx`, ends quickly.

    The node may then run it between blocks. An override or a subclass does not inherit this.
    """
    _BRIEF.add(code)
    return code


def is_brief(code: object) -> bool:
    return code in _BRIEF


def answers(path: str) -> Callable[[Method], Method]:
    """Mark a method `(self, data)` that computes the answer to queries of `path`.

    The data is bytes, unless it is annotated with a pydantic model.
    """
    if not (isinstance(path, str) and path.startswith("/")):
        raise TypeError('write @answers("/path"), with a path that starts with a slash')
    return _ANSWERS.put(path)


class Application(RawApplication):
    """Subclass this and define `execute`. Keep all that must last in `self.state`."""

    #: What the `/app` query answers; by default the class's name in lower case.
    name: ClassVar[str | None] = None
    #: The paths by which queries may read the state; by default, any.
    query_paths: Sequence[str] | None = None

    state: State
    chain: ChainInfo

    # What an author defines

    @abstractmethod
    def execute(self, tx: bytes) -> Any:
        """Apply a transaction, or raise `Refused`. What it returns becomes the result's data."""

    def check(self, tx: bytes) -> None:
        """Raise `Refused` to keep a transaction out of this node's mempool. Only a filter: a block
        can still bring that transaction to `execute`."""

    def genesis(self, app_state: Any) -> None:
        """Write the first state, given the genesis file's `app_state`."""

    def begin_block(self) -> None:
        """Run before each block's transactions."""

    def end_block(self) -> None:
        """Run after each block's transactions."""

    # What an author uses

    @property
    def height(self) -> int:
        """The block being executed, or else the last one."""
        return self._invoker.height

    @property
    def time_ms(self) -> int:
        """The agreed time of the block that `height` names, in milliseconds since 1970."""
        return self._invoker.time_ms

    def emit(self, event_type: str, /, **attributes: str | int) -> None:
        """Add an event to the transaction's result. Clients can search by any attribute."""
        self._invoker.events.add(event_type, attributes)

    # The raw interface

    def open(self, directory: Path, chain: ChainInfo) -> None:
        marked = _ANSWERS.find(self, Application)
        self._invoker = Invoker(self, directory, chain)
        methods = {path: method for path, (method, _) in marked.items()}
        methods["/app"] = lambda data: name_of(self)
        self._invoker.answerers = {path: Answerer(method) for path, method in methods.items()}
        self.state = self._invoker.changes
        self.chain = chain

    def info(self) -> Info:
        return Info(self._invoker.store.height, self._invoker.store.root)

    def init_chain(self, chain: ChainInfo) -> bytes:
        return self._invoker.run_genesis(chain)

    def check_tx(self, tx: bytes) -> TxResult:
        return self._invoker.run_check(tx)

    def finalize_block(self, block: Block) -> BlockResult:
        return self._invoker.run_block(block)

    def commit(self) -> None:
        self._invoker.store.commit()

    @brief
    def query(self, query: Query) -> QueryResult:
        answerers = self._invoker.answerers
        if query.path in answerers:
            return self._invoker.run_query(answerers[query.path], query.data)
        try:
            require_known_path(self.state, self.query_paths, answerers, query.path)
        except Refused as refusal:
            return QueryResult(code=refusal.code, log=refusal.log)
        if query.path == OTHER_PATHS_QUERY:
            return self._invoker.run_query(partial(other_paths, self.state, answerers), query.data)
        key = state_key(query.path, query.data)
        if not 0 < len(key) <= MAX_KEY_BYTES:
            log = f"a query's path and data must come to between 1 and {MAX_KEY_BYTES} bytes"
            return QueryResult(code=Code.OVER_LIMIT.value, log=log)
        store = self._invoker.store
        return QueryResult(store.get(key), store.prove(key) if query.prove else None)

    def flush(self) -> None:
        self._invoker.store.flush()

    def close(self) -> None:
        self._invoker.store.close()

    def export_snapshot(self) -> Iterator[bytes]:
        return self._invoker.store.export_snapshot()

    def import_snapshot(self, height: int, chunks: Iterable[bytes]) -> bytes:
        app_hash = self._invoker.store.import_snapshot(height, chunks)
        self._invoker.height = height
        return app_hash


# These are no methods, since each would take a name that an author may be using.


def name_of(application: Application) -> str:
    return application.name or type(application).__name__.lower()


def open_hosted(application: Application, directory: Path, chain: ChainInfo) -> Invoker:
    """Open an application for its host, which drives it through the invoker that is returned."""
    application.open(directory, chain)
    return application._invoker
