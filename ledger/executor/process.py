"""The application process: answers the node's requests one at a time, until the node hangs up."""

import gc
import logging
import operator
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import closing
from functools import reduce
from io import BufferedReader
from pathlib import Path
from typing import Any

import msgspec

from app.errors import ApplicationError, ApplicationUnavailableError
from ledger.executor import messages
from ledger.executor.executor import Executor
from ledger.executor.history import History
from ledger.executor.messages import FRAME, Failure, Setup, frame
from ledger.util.logs import configure_logging
from storage.database.postmortem import report_crashes
from storage.errors import StoreError

log = logging.getLogger("ledger.executor")

#: Blocks allocate many objects and few cycles, so the collector's default pace is wasted work.
_ALLOCATIONS_PER_COLLECTION = 100_000


def main() -> None:
    # The node decides when to stop, so that a block is never cut off half-way.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    report_crashes()
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    with socket.socket(fileno=int(sys.argv[1])) as node, node.makefile("rb") as requests:
        node.set_inheritable(False)
        try:
            if first := _read(requests):
                _serve(msgspec.msgpack.decode(first, type=Setup), node, requests)
        except Exception as error:
            failure = _as_failure(error)
            if not _send(node, failure):
                log.error("%s", failure.message)
            sys.exit(1)


def _serve(setup: Setup, node: socket.socket, requests: BufferedReader) -> None:
    configure_logging(setup.log_level, setup.log_format)
    with (
        closing(History(Path(setup.receipts_dir))) as history,
        closing(Executor(setup, history)) as executor,
    ):
        handlers = _handlers(executor, history)
        decoder: msgspec.msgpack.Decoder[object] = msgspec.msgpack.Decoder(
            reduce(operator.or_, handlers)
        )
        while body := _read(requests):
            request = decoder.decode(body)
            try:
                reply = handlers[type(request)](request)
            except ApplicationUnavailableError as error:
                executor.drop(error)
                reply = Failure(str(error), may_come_back=True)
            if not _send(node, reply):
                break
        executor.flush()


def _handlers(executor: Executor, history: History) -> dict[type, Callable[[Any], object]]:
    return {
        messages.Open: lambda _: executor.open(),
        messages.CheckTxs: executor.check,
        messages.Prepare: executor.prepare,
        messages.Execute: executor.execute,
        messages.Flush: lambda _: executor.flush_and_probe(),
        messages.RunQuery: executor.query,
        messages.AskAbci: executor.ask,
        messages.Describe: executor.describe,
        messages.GetOutcome: lambda request: history.outcome(request.height),
        messages.GetOutcomePart: history.excerpt,
        messages.GetTx: history.locate,
        messages.GetHeight: history.locate_block,
        messages.Search: history.search,
        messages.FindBlocks: history.find_blocks,
        messages.Match: history.match,
        messages.GetTxsAt: history.records_at,
        messages.Prune: executor.prune,
        messages.ListSnapshots: lambda _: executor.snapshots.summaries(),
        messages.ReadChunk: lambda request: executor.snapshots.chunk(request.height, request.index),
    }


def _read(requests: BufferedReader) -> bytes | None:
    """Return the next message, or None once the node is gone."""
    try:
        prefix = requests.read(FRAME.size)
        if len(prefix) < FRAME.size:
            return None
        size, _ = FRAME.unpack(prefix)
        body = requests.read(size)
    except ConnectionError:
        return None
    return body if len(body) == size else None


def _send(node: socket.socket, message: object) -> bool:
    try:
        node.sendall(frame(message))
    except ConnectionError:
        return False
    return True


def _as_failure(error: Exception) -> Failure:
    if isinstance(error, ApplicationError | StoreError):
        return Failure(str(error))
    log.exception("the application failed")  # its author needs the traceback
    return Failure(f"the application failed: {error!r}")


if __name__ == "__main__":
    main()
