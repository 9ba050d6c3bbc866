"""The application process's side of readers: it forks them, and collects those that have ended."""

import gc
import logging
import os
import signal
import socket
from collections.abc import Callable

#: Readers get less of the cores than blocks and consensus do.
NICENESS = 5
#: How long blocks may wait for a new reader to take hold of the state.
START_TIMEOUT_S = 5

log = logging.getLogger(__name__)


class Forks:
    def __init__(self) -> None:
        self._pids: set[int] = set()

    def start(self, enter: Callable[[], None], serve: Callable[[], None]) -> None:
        """Call both in a new child. Return once `enter` has, or raise `OSError`."""
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                if not (pid := os.fork()):
                    _run_child(theirs, enter, serve)
            self._pids.add(pid)
            ours.settimeout(START_TIMEOUT_S)
            try:
                if not ours.recv(1):
                    raise ChildProcessError("it could not open the state; see the node's log")
            except OSError:
                os.kill(pid, signal.SIGKILL)
                raise

    def reap(self) -> None:
        self._pids = {pid for pid in self._pids if not os.waitpid(pid, os.WNOHANG)[0]}

    def close(self) -> None:
        while self._pids:
            os.kill(pid := self._pids.pop(), signal.SIGKILL)
            os.waitpid(pid, 0)


def _run_child(parent: socket.socket, enter: Callable[[], None], serve: Callable[[], None]) -> None:
    try:
        gc.freeze()  # or a collection would copy the whole heap, page by page
        enter()
        parent.send(b".")
        os.nice(NICENESS)
        serve()
    except Exception as error:
        log.error("a reader failed: %s", error)
    finally:
        os._exit(0)  # what it inherited is its parent's to close
