"""What the application process does for each request, and where it lets an author's code run.

| application | a check | a read |
|---|---|---|
| kit | here, but in a reader if it overruns | here if it runs no author's code, else in a reader |
| raw | here, since its store may not survive a fork | the same |
| ABCI | here, under the bridge's own time limit | the same |
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import msgspec

from app.errors import ApplicationUnavailableError
from app.kit.application import (
    Application,
    is_bundled,
    is_lookup,
    recover_from_interruption,
)
from app.loader import is_socket_app
from ledger.executor import messages
from ledger.executor.executor import Executor
from ledger.executor.history import History
from ledger.executor.kit_reads import answer_kit_read
from ledger.executor.messages import ABCI_QUERIES, APPLICATION_READS, CheckTxs, Failure, Setup
from ledger.executor.time_limits import Interrupter, or_die

#: The CPU time for which checks may hold up blocks: this much, and so much more for each.
CHECKS_CPU_S = 0.02
CPU_PER_CHECK_S = 0.0005
_BRIEF_ITEMS = 100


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
        self._is_abci = is_socket_app(setup.app_spec)
        self._executor = executor
        self._interrupter = interrupter
        self._serve_reads_during = serve_reads_during
        self._by_type = _by_type(executor, history) | {messages.Fork: lambda _: fork()}
        self._decoder: msgspec.msgpack.Decoder[Any] = msgspec.msgpack.Decoder(
            reduce(operator.or_, self._by_type)
        )

    def answer(self, body: bytes) -> object:
        request = self._decoder.decode(body)
        run = partial(self._by_type[type(request)], request)
        try:
            if self._is_abci:
                return self._serve_reads_during(run) if isinstance(request, ABCI_QUERIES) else run()
            if isinstance(request, CheckTxs):
                return self._check(run, len(request.txs))
            return self._read(run, request) if isinstance(request, APPLICATION_READS) else run()
        except ApplicationUnavailableError as error:
            self._executor.drop(error)
            return Failure("unavailable", str(error))

    def answer_in_reader(self, body: bytes) -> object:
        request = self._decoder.decode(body)
        return or_die(self._time_limit_s, partial(self._by_type[type(request)], request))

    def _check(self, run: Callable[[], object], count: int) -> object:
        application, usual_s = self._executor.application, count * CPU_PER_CHECK_S
        if not isinstance(application, Application):
            return or_die(self._time_limit_s + usual_s, run)
        interruptible = partial(self._interrupter.within, CHECKS_CPU_S + usual_s, run)
        if (verdicts := or_die(self._time_limit_s + usual_s, interruptible)) is not None:
            return verdicts
        recover_from_interruption(application)
        return Failure("overrun")

    def _read(self, run: Callable[[], object], request: object) -> object:
        application = self._executor.application
        if not isinstance(application, Application):
            return or_die(self._time_limit_s, run)
        if _is_brief(application, request):
            return run()
        return Failure("deferred", height=self._executor.height)


def _is_brief(application: Application, request: object) -> bool:
    match request:
        case messages.RunQuery(query):
            return is_lookup(application, query)
        case messages.Describe(txs):
            return is_bundled(application) and len(txs) <= _BRIEF_ITEMS
    return False


def _by_type(executor: Executor, history: History) -> dict[type, Callable[[Any], object]]:
    return {
        messages.Open: lambda _: executor.open(),
        messages.CheckTxs: executor.check,
        messages.CheckTx: lambda request: executor.application.check_txs([request.tx])[0],
        messages.FindSucceeded: lambda request: history.succeeded(request.hashes),
        messages.Prepare: executor.prepare,
        messages.Execute: executor.execute,
        messages.Flush: lambda _: executor.flush_and_probe(),
        messages.GetChosenValidators: lambda _: (
            executor.height,
            None if (chosen := executor.application.chosen_validators()) is None else dict(chosen),
        ),
        messages.RunQuery: executor.query,
        messages.ScanKeys: partial(answer_kit_read, executor),
        messages.Simulate: partial(answer_kit_read, executor),
        messages.DescribeApplication: partial(answer_kit_read, executor),
        messages.AskAbci: executor.ask,
        messages.Describe: executor.describe,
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
