"""Calls an author's code, and gives each call a defined end.

There are three. It returns, and its writes are kept. It raises something that every node will
meet, which becomes a result, and its writes are undone. Or the machine fails, and the node halts.
"""

import inspect
import logging
import mmap
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Protocol
from zlib import crc32

from app.errors import ApplicationError
from app.interface import OK, Block, BlockResult, ChainInfo, QueryResult, TxDetails, TxResult
from app.kit.answerers import Answerer
from app.kit.budget import Budget, MeteredState
from app.kit.events import EventBuffer
from app.kit.failures import halt_on_machine_failure, with_fixed_call_depth
from app.kit.limits import MAX_RESULT_DATA_BYTES
from app.kit.state import UndoableState
from app.kit.values import answer_bytes, clipped_log
from app.user_code import describe_exception, place_of
from ledger.primitives.codes import Code, Refused
from storage.state.authenticated import AuthenticatedState

_log = logging.getLogger(__name__)

CRASH_LOG = "the application raised an exception; the node's log has the traceback"
_MAX_CRASHES_LOGGED = 65_536

Writes = dict[bytes, bytes | None]


class AuthorCode(Protocol):
    def execute(self, tx: bytes) -> object: ...

    def check(self, tx: bytes) -> None: ...


class Invoker:
    def __init__(self, application: AuthorCode, directory: Path, chain: ChainInfo) -> None:
        self.store = AuthenticatedState(directory)
        # By its type, since an application from before budgets may have its own use for the name.
        budget = inspect.getattr_static(application, "budget", None)
        self._meter = MeteredState(self.store, budget) if isinstance(budget, Budget) else None
        self.changes = self._meter or UndoableState(self.store)
        self.events = EventBuffer()
        self.height = self.store.height
        #: Of the block being executed, or else the last. After a restart the host sets it.
        self.time_ms = chain.time_ms
        self.is_executing = False
        #: The methods that compute answers, by path.
        self.answerers: dict[str, Answerer] = {}
        #: Each message's class and first height, by its type.
        self.messages: dict[str, tuple[type, int]] = {}
        #: Set by a transaction that has someone to pay for its gas, and called with what it used.
        self.charge_gas: Callable[[int], object] | None = None
        self.is_dry_run = False
        #: What a dry run has taken so far.
        self.fees: list[int] = []
        #: Where each step's writes and each unexpected exception go. `LocalChain` replaces both.
        self.apply: Callable[[Writes], None] = self.store.update
        self.report_crash: Callable[[BaseException], None] = self._log_crash
        self._application = application
        #: A flag for each bug's hash, in memory shared with the forks that answer queries.
        self._logged_crashes = mmap.mmap(-1, _MAX_CRASHES_LOGGED)

    def run_genesis(self, chain: ChainInfo) -> bytes:
        self.store.clear()  # of what an earlier call wrote
        self.is_executing = True
        self._run_hook("genesis", chain.app_state)
        self.is_executing = False
        app_hash = self.store.seal(0)
        self.store.commit()
        return app_hash

    def run_block(self, block: Block) -> BlockResult:
        def run_steps() -> list[TxResult]:
            self._run_hook("begin_block")
            results = [run_tx(tx) for tx in block.txs]
            self._run_hook("end_block")
            return results

        self.height, self.time_ms = block.height, block.time_ms
        run_tx = self._tx_runner()
        self.is_executing = True
        results = with_fixed_call_depth(run_steps)
        self.is_executing = False
        return BlockResult(results, self.store.seal(block.height))

    def run_and_forget(self, tx: bytes, time_ms: int) -> TxResult:
        """Begin the next block with `tx`, and then leave no trace of it."""

        def run_steps() -> TxResult:
            self._run_hook("begin_block")
            return self._tx_runner()(tx)

        last = self.height, self.time_ms
        self.height, self.time_ms = self.height + 1, max(time_ms, self.time_ms + 1)
        self.is_executing = True
        try:
            return with_fixed_call_depth(run_steps)
        except ApplicationError as error:  # it would halt the node in a block, but this is none
            return TxResult(Code.CRASHED.value, clipped_log(str(error)))
        finally:
            self.is_executing = False
            self.height, self.time_ms = last
            self.forget_effects()
            self.store.discard()

    def run_check(self, tx: bytes) -> TxResult:
        try:
            self._application.check(tx)
            result = OK
        except BaseException as error:
            result = TxResult(*self._explain(error))
        self.forget_effects()
        return result

    def run_query(self, answerer: Callable[[bytes], object], data: bytes) -> QueryResult:
        try:
            answer = answerer(data)
            result = QueryResult(None if answer is None else answer_bytes(answer))
        except BaseException as error:
            code, log = self._explain(error)
            result = QueryResult(code=code, log=log)
        self.forget_effects()
        return result

    def meter_at(self, height: int) -> MeteredState | None:
        return self._meter if self._meter and height >= self._meter.budget.from_height else None

    def note_fee(self, fee: object) -> None:
        if self.is_dry_run and type(fee) is int:
            self.fees.append(fee)

    def settle(self) -> None:
        """Keep the transaction's writes and events so far, even if it is then refused."""
        self.changes.settle()
        self.events.settle()

    def forget_effects(self) -> None:
        self.changes.take()
        if self.events.events:
            self.events.take(refused=True)

    def _tx_runner(self) -> Callable[[bytes], TxResult]:
        meter = self.meter_at(self.height)
        return partial(self._run_metered_tx, meter) if meter else self._run_tx

    def _run_tx(self, tx: bytes) -> TxResult:
        try:
            data = self._application.execute(tx)
            result = OK if data is None and not self.events.events else self._success(data)
        except BaseException as error:
            code, log = self._explain(error)
            result = TxResult(code, log, events=self.events.take(refused=True))
            self.changes.undo()
        self.apply(self.changes.take())
        return result

    def _success(self, returned: object) -> TxResult:
        data = b"" if returned is None else answer_bytes(returned)
        return TxResult(0, "", _within_limit(data), self.events.take(refused=False))

    def _run_metered_tx(self, meter: MeteredState, tx: bytes) -> TxResult:
        self.charge_gas, code, log = None, 0, ""
        try:
            returned = meter.count(self._application.execute, tx)
            data = b"" if returned is None else _within_limit(answer_bytes(returned))
            self._pay_for(meter.gas_used)
        except BaseException as error:
            code, log, data = *self._explain(error), b""
            self._pay_for_refused(meter.gas_used)
        events = self.events.take(refused=bool(code))
        self.apply(self.changes.take())
        return TxResult(code, log, data, events, TxDetails(meter.budget.gas, meter.gas_used))

    def _pay_for(self, gas_used: int) -> None:
        if self.charge_gas:
            self.changes.lift_limits()  # or a transaction could use them up to avoid paying
            self.note_fee(self.charge_gas(gas_used))

    def _pay_for_refused(self, gas_used: int) -> None:
        """The work was done, so it is paid for, from the state without the transaction's writes."""
        self.changes.undo()
        self.events.undo()
        try:
            self._pay_for(gas_used)
        except BaseException as error:
            self._explain(error)
            self.changes.undo()
        else:
            self.events.settle()

    def _run_hook(self, hook: str, *arguments: object) -> None:
        """Run code that belongs to no transaction, so that there is nothing to refuse."""
        place = f"{type(self._application).__name__}.{hook} at height {self.height}"
        self.changes.lift_limits()
        try:
            getattr(self._application, hook)(*arguments)
        except ApplicationError:
            raise
        except (Exception, SystemExit) as error:
            halt_on_machine_failure(error)
            cause = error.log if isinstance(error, Refused) else describe_exception(error)
            raise ApplicationError(f"{place} failed: {cause}") from error
        if self.events.events:
            raise ApplicationError(f"{place} emitted an event; only transactions can")
        self.apply(self.changes.take())

    def _explain(self, error: BaseException) -> tuple[int, str]:
        """Return the code and log for an exception. In a block the header covers them, so they
        say nothing of an unexpected exception: its text and even its type vary by version."""
        halt_on_machine_failure(error)
        if isinstance(error, Refused):
            return error.code, clipped_log(error.log)
        self.report_crash(error)
        log = CRASH_LOG if self.is_executing else f"{CRASH_LOG} ({type(error).__name__})"
        return Code.CRASHED.value, log

    def _log_crash(self, error: BaseException) -> None:
        """Log each bug once, so that a client who can set it off cannot fill the disk."""
        bug = crc32(ascii((type(error), place_of(error))).encode()) % _MAX_CRASHES_LOGGED
        logs_repeats = _log.isEnabledFor(logging.DEBUG)
        if logs_repeats or not self._logged_crashes[bug]:
            self._logged_crashes[bug] = True
            _log.error(
                "%s raised an exception at height %d%s",
                type(self._application).__name__,
                self.height,
                "" if logs_repeats else "; repeats will not be logged",
                exc_info=error,
            )


def _within_limit(data: bytes) -> bytes:
    if len(data) > MAX_RESULT_DATA_BYTES:
        log = f"a result may hold at most {MAX_RESULT_DATA_BYTES} bytes of data"
        raise Refused(log, Code.OVER_LIMIT)
    return data
