"""Two ways to stop an application's code: an exception in its thread, or the end of its process."""

import ctypes
import signal
import threading
from collections.abc import Callable
from typing import TypeVar

from app.hosts.base import Interruption

Result = TypeVar("Result")

_raise_in_thread = ctypes.pythonapi.PyThreadState_SetAsyncExc


def or_die(limit_s: float, run: Callable[[], Result]) -> Result:
    """Call `run`. Past the limit SIGALRM ends the process, even if it is blocked or in C code."""
    signal.setitimer(signal.ITIMER_REAL, limit_s)
    try:
        return run()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


class Interrupter:
    """Raises `Interruption` in a call that has used too much CPU time.

    Create it on the main thread before there are others, which must inherit its signal mask.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._target: ctypes.c_ulong | None = None
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGVTALRM])
        threading.Thread(target=self._watch, name="interrupter", daemon=True).start()

    def within(self, cpu_s: float, run: Callable[[], Result]) -> Result | None:
        """Return None if `run` was interrupted. Waiting for a busy core does not count."""
        this_thread = ctypes.c_ulong(threading.get_ident())
        try:
            try:
                self._target = this_thread
                signal.setitimer(signal.ITIMER_VIRTUAL, cpu_s)
                result = run()
            finally:
                with self._lock:
                    was_interrupted, self._target = self._target is None, None
                if was_interrupted:  # it may have been swallowed, or be still on its way
                    _raise_in_thread(this_thread, None)
                else:
                    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        except Interruption:
            return None
        return None if was_interrupted else result

    def _watch(self) -> None:
        while True:
            signal.sigwait([signal.SIGVTALRM])
            with self._lock:
                if self._target:
                    _raise_in_thread(self._target, ctypes.py_object(Interruption))
                    self._target = None
