"""The application process: answers the node's requests one at a time, until the node hangs up.

The node's own requests go first. Its clients' reads get a short turn between any two of them.
"""

import gc
import logging
import select
import signal
import socket
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import msgspec

from app.errors import ApplicationError
from app.thread import on_application_thread
from ledger.executor.executor import Executor
from ledger.executor.forks import Forks
from ledger.executor.handlers import Handlers
from ledger.executor.history import History
from ledger.executor.messages import FRAME, Failure, Forked, Setup, frame
from ledger.executor.time_limits import Interrupter
from ledger.util.logs import configure_logging
from storage.database.postmortem import report_crashes
from storage.errors import StoreError

log = logging.getLogger("ledger.executor")

#: While the node has requests of its own waiting, no read begins this long after their last.
READS_TURN_S = 0.002
#: Blocks allocate many objects and few cycles, so the collector's default pace is wasted work.
_ALLOCATIONS_PER_COLLECTION = 100_000


def main() -> None:
    # The node decides when to stop, so that a block is never cut off half-way.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    report_crashes()
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    server = _Server(*(socket.socket(fileno=int(each)) for each in sys.argv[1:]))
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
        if not (first := _receive(self.blocks)):
            return
        setup = msgspec.msgpack.decode(first, type=Setup)
        configure_logging(setup.log_level, setup.log_format)
        with (
            closing(History(Path(setup.receipts_dir))) as history,
            closing(Executor(setup, history)) as self._executor,
            closing(self._forks),
        ):
            self._handlers = Handlers(
                setup, self._executor, history, interrupter, self._fork, self._serve_reads_during
            )
            self._take_turns()
            self._executor.flush()

    def _take_turns(self) -> None:
        both = [self.blocks, self._reads]
        turn_ends_s = 0.0
        while True:
            ready, _, _ = select.select(both, [], [])
            self._forks.reap()
            if len(ready) > 1:
                ready = [self._reads if time.monotonic() < turn_ends_s else self.blocks]
            (link,) = ready
            if not self._serve(link):
                return
            if link is self.blocks:
                turn_ends_s = time.monotonic() + READS_TURN_S

    def _serve(self, link: socket.socket) -> bool:
        """Answer one request, unless the node is gone."""
        body = _receive(link)
        return body is not None and _send(link, self._handlers.answer(body))

    def _serve_reads_during(self, query: Callable[[], object]) -> object:
        """An ABCI application may read from the node before it answers."""
        ended, running = socket.socketpair()
        with ended, ThreadPoolExecutor(1) as thread:
            answer = thread.submit(query)
            answer.add_done_callback(lambda _: running.close())
            while ended not in select.select([ended, self._reads], [], [])[0]:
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
            while (body := _receive(link)) and _send(link, self._handlers.answer_in_reader(body)):
                pass
        except Exception as error:
            _report(link, error)


def _receive(link: socket.socket) -> bytes | None:
    """Return the next message, or None once the node is gone."""
    prefix = _receive_exactly(link, FRAME.size)
    return prefix and _receive_exactly(link, FRAME.unpack(prefix)[0])


def _receive_exactly(link: socket.socket, size: int) -> bytes | None:
    """Unbuffered, so that `select` sees all that is unread."""
    data = b""
    try:
        while len(data) < size and (more := link.recv(size - len(data), socket.MSG_WAITALL)):
            data += more
    except ConnectionError:
        return None
    return data if len(data) == size else None


def _send(link: socket.socket, message: object) -> bool:
    try:
        link.sendall(b"".join(frame(message)))
    except ConnectionError:
        return False
    return True


def _report(link: socket.socket, error: Exception) -> None:
    cause = str(error)
    if not isinstance(error, ApplicationError | StoreError):
        log.error("the application failed", exc_info=error)  # its author needs the traceback
        cause = f"the application failed: {error!r}"
    if not _send(link, Failure("fatal", cause)):
        log.error("%s", cause)


if __name__ == "__main__":
    main()
