"""What the application process does for each request, under the guard that the host asks for."""

import json
import time
from collections.abc import Callable
from functools import partial
from typing import Any, get_args

import msgspec
from msgspec.structs import replace

from app.errors import ApplicationError, ApplicationUnavailableError
from app.hosts.base import Guard, Host
from app.user_code import place_of
from ledger.executor import messages
from ledger.executor.executor import Executor
from ledger.executor.history import History
from ledger.executor.lifetime import die_with_node
from ledger.executor.messages import AnyQuery, ApplicationRead, CheckTxs, Failure, Request, Setup
from ledger.executor.time_limits import Interrupter, or_die
from ledger.primitives.codes import Refused
from storage.errors import StoreError

#: The CPU time for which checks may hold up blocks: this much, and so much more for each.
CHECKS_CPU_S = 0.02
CPU_PER_CHECK_S = 0.0005


class Handlers:
    def __init__(
        self,
        setup: Setup,
        executor: Executor,
        history: History,
        interrupter: Interrupter,
        fork: Callable[[], object],
        serve_reads_during: Callable[[Callable[[], object]], object],
    ) -> None:
        self._time_limit_s = setup.time_limit_s
        self._executor = executor
        self._interrupter = interrupter
        self._serve_reads_during = serve_reads_during
        self._by_type = _by_type(executor, history) | {messages.Fork: lambda _: fork()}

    def answer(self, request: Request[Any]) -> object:
        run = partial(self._by_type[type(request)], request)
        try:
            if isinstance(request, AnyQuery) and self._executor.host.calls_back:
                return self._serve_reads_during(run)
            if isinstance(request, CheckTxs | ApplicationRead):
                return self._survive(partial(self._run_guarded, request, run))
            return run()
        except ApplicationUnavailableError as error:
            self._executor.drop(error)
            return Failure("unavailable", str(error))

    def answer_in_reader(self, request: ApplicationRead) -> object:
        return or_die(self._time_limit_s, partial(self._by_type[type(request)], request))

    def _survive(self, run: Callable[[], object]) -> object:
        try:
            return run()
        except BaseException as error:
            failure = crash_of(error)
        self._executor.host.recover()
        return failure

    def _run_guarded(
        self, request: CheckTxs | ApplicationRead, run: Callable[[], object]
    ) -> object:
        host = self._executor.host
        checks_s = len(request.txs) * CPU_PER_CHECK_S if isinstance(request, CheckTxs) else 0
        match _guard_of(host, request):
            case Guard.NONE:
                return run()
            case Guard.READER:
                return Failure("deferred", height=self._executor.height)
            case Guard.RESTART:
                return or_die(self._time_limit_s + checks_s, run)
            case Guard.INTERRUPT:
                interruptible = partial(self._interrupter.within, CHECKS_CPU_S + checks_s, run)
                if (reply := or_die(self._time_limit_s + checks_s, interruptible)) is not None:
                    return reply
                host.recover()
                return Failure("overrun")


def crash_of(error: BaseException) -> Failure:
    """Let an exception outside a block fail only its request, unless the node cannot go on."""
    if isinstance(error, ApplicationError | StoreError):
        raise error
    return Failure("crashed", type(error).__name__, place=place_of(error) or "in Ledger's own code")


def _guard_of(host: Host, request: CheckTxs | ApplicationRead) -> Guard:
    match request:
        case CheckTxs():
            return host.check_guard
        case messages.RunQuery(query):
            return host.query_guard(query)
        case messages.Describe(txs):
            return host.describe_guard(txs)
    return host.read_guard


def _open(executor: Executor, request: messages.Open) -> messages.Opened:
    opened = executor.open(request.epochs)
    die_with_node(not executor.host.must_finish_block)
    return opened


def _read(executor: Executor, request: ApplicationRead) -> object:
    host, height = executor.host, executor.height
    try:
        match request:
            case messages.CheckTx(tx):
                return host.application.check_txs([tx])[0]
            case messages.RunQuery(query):
                return messages.QueryReply(height, host.application.query(query))
            case messages.Describe(txs):
                return [_describe_tx(host, tx) for tx in txs]
            case messages.ScanKeys(scan):
                return messages.ScanReply(height, host.scan(scan))
            case messages.Simulate(tx):
                outcome = host.dry_run(tx, time.time_ns() // 1_000_000)
                fee = None if outcome.fee is None else hex(outcome.fee)
                return messages.DryRunReply(height, replace(outcome, fee=None), fee)
            case messages.DescribeApplication():
                return json.dumps(host.describe(), default=str)
    except Refused as refusal:
        return Failure("refused", refusal.log, code=refusal.code)


def _describe_tx(host: Host, tx: bytes) -> bytes:
    try:
        return msgspec.json.encode(host.application.describe_tx(tx))
    except Exception:  # looking at a transaction must never halt the node
        return b"null"


def _by_type(executor: Executor, history: History) -> dict[type, Callable[[Any], object]]:
    return {
        **dict.fromkeys(get_args(ApplicationRead), partial(_read, executor)),
        messages.Open: partial(_open, executor),
        messages.CheckTxs: executor.check,
        messages.FindSucceeded: lambda request: history.succeeded(request.hashes),
        messages.Prepare: executor.prepare,
        messages.Execute: executor.execute,
        messages.Flush: lambda _: executor.flush_and_probe(),
        messages.GetChosenValidators: lambda _: (executor.height, executor.chosen_validators()),
        messages.AskAbci: lambda request: executor.host.ask_abci(request.query),
        messages.IdentifyAbci: lambda _: executor.host.identify_abci(),
        messages.GetOutcome: lambda request: history.outcome(request.height),
        messages.GetOutcomePart: history.excerpt,
        messages.GetTx: history.locate,
        messages.GetHeight: history.locate_block,
        messages.Search: history.search,
        messages.Match: history.match,
        messages.GetTxsAt: history.records_at,
        messages.Prune: executor.prune,
        messages.ListSnapshots: lambda _: executor.snapshots.summaries(),
        messages.ReadChunk: lambda request: executor.snapshots.chunk(request.height, request.index),
    }
