"""The application process: answers the node's requests one at a time, until the node hangs up.

The node's own requests go first. Its clients' reads get a short time slice between any two of them.
"""

import gc
import logging
import operator
import selectors
import signal
import socket
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial, reduce
from pathlib import Path
from typing import Any

from msgspec.msgpack import Decoder

from app.errors import ApplicationError
from app.thread import on_application_thread
from ledger.executor.executor import Executor
from ledger.executor.forks import Forks
from ledger.executor.framing import receive, send
from ledger.executor.handlers import Handlers, crash_of
from ledger.executor.history import History
from ledger.executor.lifetime import die_with_node, hold_lock
from ledger.executor.messages import Failure, Forked, Request, Setup
from ledger.executor.time_limits import Interrupter
from ledger.util.logs import configure_logging
from storage.database.postmortem import report_crashes
from storage.errors import StoreError

log = logging.getLogger("ledger.executor")

#: While the node's own requests are waiting, reads may begin only this soon after the last one.
READS_SLICE_S = 0.002
#: Blocks allocate many objects and few cycles, so the collector's default pace is wasted work.
_ALLOCATIONS_PER_COLLECTION = 100_000
_REQUESTS: Decoder[Any] = Decoder(reduce(operator.or_, Request.__subclasses__()))


def main() -> None:
    # The node decides when to stop, so that a block is never cut off half-way.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    report_crashes()
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    blocks, reads, sockets, *lock = map(int, sys.argv[1:])
    if lock:
        hold_lock(*lock)
    server = _Server(*(socket.socket(fileno=each) for each in (blocks, reads, sockets)))
    try:
        server.run(Interrupter())
    except Exception as error:
        _report(server.blocks, error)
        sys.exit(1)


class _Server:
    _executor: Executor
    _handlers: Handlers

    def __init__(self, blocks: socket.socket, reads: socket.socket, sockets: socket.socket) -> None:
        self.blocks, self._reads, self._sockets = self._links = blocks, reads, sockets
        self._forks = Forks()
        for link in self._links:
            link.set_inheritable(False)

    @on_application_thread
    def run(self, interrupter: Interrupter) -> None:
        die_with_node(True)
        if (setup := receive(self.blocks, Decoder(Setup))) is None:
            return
        configure_logging(setup.log_level, setup.log_format)
        with (
            closing(History(Path(setup.receipts_dir))) as history,
            closing(Executor(setup, history)) as self._executor,
            closing(self._forks),
        ):
            self._handlers = Handlers(
                setup, self._executor, history, interrupter, self._fork, self._serve_reads_during
            )
            self._serve_both()
            self._executor.flush()

    def _serve_both(self) -> None:
        both = _watching(self.blocks, self._reads)
        slice_ends_s = 0.0
        while True:
            ready = _readable(both)
            self._forks.reap()
            is_for_reads = self.blocks not in ready or time.monotonic() < slice_ends_s
            link = self._reads if self._reads in ready and is_for_reads else self.blocks
            if not self._serve(link):
                return
            if link is self.blocks:
                slice_ends_s = time.monotonic() + READS_SLICE_S

    def _serve(self, link: socket.socket) -> bool:
        """Answer one request, unless the node is gone."""
        request = receive(link, _REQUESTS)
        return request is not None and send(link, self._handlers.answer(request))

    def _serve_reads_during(self, query: Callable[[], object]) -> object:
        """Run a query on a thread, and meanwhile answer the reads that it makes of the node."""
        ended, running = socket.socketpair()
        with ended, ThreadPoolExecutor(1) as thread:
            answer = thread.submit(query)
            answer.add_done_callback(lambda _: running.close())
            both = _watching(ended, self._reads)
            while ended not in _readable(both):
                if not self._serve(self._reads):
                    break
        return answer.result()

    def _fork(self) -> Forked | Failure:
        _, (descriptor,), _, _ = socket.recv_fds(self._sockets, 1, 1)
        started_s = time.monotonic()
        with socket.socket(fileno=descriptor) as link:
            link.set_inheritable(False)
            enter = self._executor.host.enter_reader
            try:
                self._forks.start(enter, partial(self._serve_as_reader, link))
            except OSError as error:  # out of memory or of processes, which blocks may survive
                return Failure("unavailable", f"cannot start a reader: {error}")
        return Forked(self._executor.height, time.monotonic() - started_s)

    def _serve_as_reader(self, link: socket.socket) -> None:
        for inherited in self._links:
            inherited.close()
        try:
            while (request := receive(link, _REQUESTS)) is not None:
                send(link, self._handlers.answer_in_reader(request))
        except (ApplicationError, StoreError) as error:
            _report(link, error)
        except BaseException as error:
            send(link, crash_of(error))


def _watching(*links: socket.socket) -> selectors.BaseSelector:
    """Use poll, since select cannot take the high descriptors that a busy node passes on."""
    selector = selectors.PollSelector()
    for link in links:
        selector.register(link, selectors.EVENT_READ)
    return selector


def _readable(selector: selectors.BaseSelector) -> list[object]:
    return [key.fileobj for key, _ in selector.select()]


def _report(link: socket.socket, error: Exception) -> None:
    cause = str(error)
    if not isinstance(error, ApplicationError | StoreError):
        log.error("the application failed", exc_info=error)  # its author needs the traceback
        cause = f"the application failed: {error!r}"
    if not send(link, Failure("fatal", cause)):
        log.error("%s", cause)


if __name__ == "__main__":
    main()
