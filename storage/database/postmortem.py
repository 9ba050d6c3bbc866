"""Turns a crash inside LMDB into a report that names the damaged store.

LMDB trusts its pages, and a mangled one can raise a fatal signal. A large store is not checked at
start, so its node would otherwise crash and restart for ever without naming a cause.

The handler only calls exec. The new process runs this module, which walks the stores with plain
reads. If they are all sound, the crash had another cause, and the process ends by its signal.
"""

import ctypes
import os
import signal
import sys
from pathlib import Path

from storage.database.environment import DATA_FILE, first_bad_page, opened_stores
from storage.errors import DamagedStoreError

_FATAL_SIGNALS = (signal.SIGBUS, signal.SIGSEGV, signal.SIGABRT)
#: A crash can leave a lock held that the handler needs. Then an alarm ends the process.
_HANDLER_TIMEOUT_S = 10


def _on_crash(number: int) -> None:
    signal.alarm(_HANDLER_TIMEOUT_S)
    try:
        os.execv(
            sys.executable, [sys.executable, "-P", "-m", __name__, str(number), *opened_stores]
        )
    finally:
        os._exit(128 + number)  # returning would run into the same fault again


_HANDLER = ctypes.CFUNCTYPE(None, ctypes.c_int)(_on_crash)


def report_crashes() -> None:
    """Install the handler. Call this only from an entry point: it affects the whole process."""
    # Python's own handlers run only after the C code returns, which here it never does.
    install = ctypes.CDLL(None).signal
    for number in _FATAL_SIGNALS:
        install(int(number), _HANDLER)


def _examine(crash: signal.Signals, stores: list[str]) -> None:
    signal.alarm(0)
    print(
        f"Crashed with {crash.name}. Checking the stores for damage.", file=sys.stderr, flush=True
    )
    for store in stores:
        if (Path(store) / DATA_FILE).exists() and (fault := first_bad_page(Path(store))):
            sys.exit(f"Error: {DamagedStoreError(store, fault)}")
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [crash])
    signal.raise_signal(crash)


if __name__ == "__main__":
    _examine(signal.Signals(int(sys.argv[1])), sys.argv[2:])
