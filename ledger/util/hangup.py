"""SIGHUP has two meanings: the terminal has closed, or the operator asks for a reload."""

import os
import signal


class Hangup:
    """Make it before a handler is set, which would hide that `nohup` was used."""

    def __init__(self) -> None:
        under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        self._ends_with_terminal = _has_terminal() and not under_nohup

    def means_stop(self) -> bool:
        return self._ends_with_terminal and not _has_terminal()


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        return False
    return True
