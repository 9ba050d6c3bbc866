"""The base class for applications: the author writes the rules, and this does the rest.

It implements the raw interface over the authenticated state. Every call into the author's code ends
in one of three ways. It returns, and its writes are kept. It raises something that every node will
meet, which becomes a result, and its writes are undone. Or the machine fails, and the node halts.
"""

import logging
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

from app.codes import Code, Refused
from app.errors import ApplicationError
from app.events import EventBuffer
from app.failures import fixed_call_depth, halt_on_machine_failure
from app.interface import (
    OK,
    Block,
    BlockResult,
    ChainInfo,
    Info,
    Query,
    QueryResult,
    RawApplication,
    TxResult,
)
from app.limits import MAX_RESULT_DATA_BYTES
from app.marks import Method, find_marked, marker
from app.query_key import state_key
from app.state import MAX_KEY_BYTES, Draft, State
from app.user_code import describe_exception, place_of
from app.values import answer_bytes, clipped_log
from storage.state import AuthenticatedState

_log = logging.getLogger(__name__)

CRASH_LOG = "the application raised an exception; the node's log has the traceback"
_MAX_CRASHES_LOGGED = 1000


def answers(path: str) -> Callable[[Method], Method]:
    """Mark a method `(self, data: bytes)` that computes the answer to queries of `path`."""
    if not (isinstance(path, str) and path.startswith("/")):
        raise TypeError('write @answers("/path"), with a path that starts with a slash')
    return marker("answers", path)


class Application(RawApplication):
    """Subclass this and define `execute`. Keep all that must last in `self.state`."""

    #: What the `/app` query answers; by default the class's name in lower case.
    name: ClassVar[str | None] = None
    #: The paths by which queries may read the state; by default, any.
    query_paths: Sequence[str] | None = None
    _reserved_prefixes: ClassVar[tuple[bytes, ...]] = ()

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
        return self._height

    @property
    def time_ms(self) -> int:
        """The agreed time of the block being executed, in milliseconds since 1970."""
        if not self._is_executing:
            raise RuntimeError("time_ms is a block's time, so a check or a query has none")
        return self._time_ms

    def emit(self, event_type: str, /, **attributes: str | int) -> None:
        """Add an event to the transaction's result. Clients can search by any attribute."""
        self._events.add(event_type, attributes)

    # The raw interface

    def open(self, directory: Path, chain: ChainInfo) -> None:
        marked = find_marked(type(self), "answers", Application)
        self._answerers = {path: getattr(self, name) for path, (name, _) in marked.items()}
        self._answerers["/app"] = lambda data: self.name or type(self).__name__.lower()
        self._store = self._open_store(directory)
        self._events = EventBuffer()
        self._height = self._store.height
        self._time_ms = chain.time_ms
        self._is_executing = False
        self._logged_crashes: set[tuple[type, str]] = set()
        self.state = self._draft = Draft(self._store, self._reserved_prefixes)
        self.chain = chain

    def info(self) -> Info:
        return Info(self._store.height, self._store.root)

    def init_chain(self, chain: ChainInfo) -> bytes:
        self._store.clear()  # of what an earlier call wrote
        self._is_executing = True
        self._run_hook("genesis", chain.app_state)
        self._is_executing = False
        app_hash = self._store.seal(0)
        self._store.commit()
        return app_hash

    def check_tx(self, tx: bytes) -> TxResult:
        try:
            self.check(tx)
            result = OK
        except BaseException as error:
            result = TxResult(*self._explain(error, in_block=False))
        self._forget_effects()
        return result

    def finalize_block(self, block: Block) -> BlockResult:
        self._height, self._time_ms = block.height, block.time_ms
        self._is_executing = True
        with fixed_call_depth():
            self._run_hook("begin_block")
            results = [self._run_tx(tx) for tx in block.txs]
            self._run_hook("end_block")
        self._is_executing = False
        return BlockResult(results, self._store.seal(block.height))

    def commit(self) -> None:
        self._store.commit()

    def query(self, query: Query) -> QueryResult:
        if query.path in self._answerers:
            return self._compute(query)
        if self.query_paths is not None and query.path not in self.query_paths:
            known = ", ".join(sorted({*self.query_paths, *self._answerers}))
            log = f"unknown query path {query.path[:100]!a}; use one of {known}"
            return QueryResult(code=Code.UNKNOWN_QUERY.value, log=log)
        key = state_key(query.path, query.data)
        if not 0 < len(key) <= MAX_KEY_BYTES:
            log = f"a query's path and data must come to between 1 and {MAX_KEY_BYTES} bytes"
            return QueryResult(code=Code.OVER_LIMIT.value, log=log)
        return QueryResult(self._store.get(key), self._store.prove(key) if query.prove else None)

    def flush(self) -> None:
        self._store.flush()

    def close(self) -> None:
        self._store.close()

    def export_snapshot(self) -> Iterator[bytes]:
        return self._store.export_snapshot()

    def import_snapshot(self, height: int, chunks: Iterable[bytes]) -> bytes:
        app_hash = self._store.import_snapshot(height, chunks)
        self._height = height
        return app_hash

    # Calling the author's code

    def _open_store(self, directory: Path) -> AuthenticatedState:
        return AuthenticatedState(directory)

    def _run_tx(self, tx: bytes) -> TxResult:
        try:
            data = self.execute(tx)
            result = OK if data is None and not self._events.events else self._success(data)
        except BaseException as error:
            code, log = self._explain(error, in_block=True)
            result = TxResult(code, log, events=self._events.take(refused=True))
            self._draft.undo()
        self._draft.apply()
        return result

    def _success(self, returned: object) -> TxResult:
        data = b"" if returned is None else answer_bytes(returned)
        if len(data) > MAX_RESULT_DATA_BYTES:
            log = f"a result may hold at most {MAX_RESULT_DATA_BYTES} bytes of data"
            raise Refused(log, Code.OVER_LIMIT)
        return TxResult(0, "", data, self._events.take(refused=False))

    def _run_hook(self, hook: str, *arguments: object) -> None:
        """Run code that belongs to no transaction, so that there is nothing to refuse."""
        self._draft.lift_limits()
        try:
            getattr(self, hook)(*arguments)
        except ApplicationError:
            raise
        except (Exception, SystemExit) as error:
            halt_on_machine_failure(error)
            cause = error.log if isinstance(error, Refused) else describe_exception(error)
            raise ApplicationError(f"{self._place(hook)} failed: {cause}") from error
        if self._events.events:
            raise ApplicationError(f"{self._place(hook)} emitted an event; only transactions can")
        self._draft.apply()

    def _place(self, hook: str) -> str:
        return f"{type(self).__name__}.{hook} at height {self._height}"

    def _compute(self, query: Query) -> QueryResult:
        try:
            answer = self._answerers[query.path](query.data)
            result = QueryResult(None if answer is None else answer_bytes(answer))
        except BaseException as error:
            code, log = self._explain(error, in_block=False)
            result = QueryResult(code=code, log=log)
        self._forget_effects()
        return result

    def _forget_effects(self) -> None:
        self._draft.discard()
        if self._events.events:
            self._events.take(refused=True)

    def _explain(self, error: BaseException, *, in_block: bool) -> tuple[int, str]:
        """Return the code and log for an exception. In a block the header covers them, so they
        say nothing of an unexpected exception: its text and even its type vary by version."""
        halt_on_machine_failure(error)
        if isinstance(error, Refused):
            return error.code, clipped_log(error.log)
        self._report_crash(error)
        log = CRASH_LOG if in_block else f"{CRASH_LOG} ({type(error).__name__})"
        return Code.CRASHED.value, log

    def _report_crash(self, error: BaseException) -> None:
        """Log each bug once, so that a client who can set it off cannot fill the disk."""
        bug = (type(error), place_of(error))
        if bug not in self._logged_crashes and len(self._logged_crashes) < _MAX_CRASHES_LOGGED:
            self._logged_crashes.add(bug)
            _log.error(
                "%s raised an exception at height %d; repeats will not be logged",
                type(self).__name__,
                self._height,
                exc_info=error,
            )
