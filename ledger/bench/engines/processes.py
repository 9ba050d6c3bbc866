"""A node as a process group that cannot outlive the benchmark."""

import os
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ledger.bench.engines.accounting import group_members

LOG_TAIL_LINES = 10
EXIT_TIMEOUT_S = 10
#: Becomes the command, beside a watcher that kills the group when our end of stdin closes.
#: That happens however the benchmark ends, even by SIGKILL.
_TETHER = 'exec 3<&0 </dev/null; (read -r _ <&3; kill -s KILL 0) & exec "$@" 3<&-'


def clean_environment() -> dict[str, str]:
    """Both engines read settings from the environment, which would change what is measured."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("LEDGER_", "CMT", "GO"))
    }


class NodeProcess:
    def __init__(self, command: Sequence[str], log_path: Path) -> None:
        self._log_path = log_path
        with log_path.open("ab") as log:
            self._process = subprocess.Popen(
                ["/bin/sh", "-c", _TETHER, "node", *command],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=clean_environment(),
                start_new_session=True,
            )

    def family(self) -> list[int]:
        return group_members(self._process.pid)

    def exit_report(self) -> str | None:
        """How it ended, or None while it runs."""
        status = self._process.poll()
        if status is None:
            return None
        lines = self._log_path.read_text(errors="replace").splitlines()[-LOG_TAIL_LINES:]
        return "\n  ".join([f"{self._log_path.stem} ended with status {status}; its log:", *lines])

    def kill(self) -> None:
        """Return once its files and ports are free."""
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()
        deadline_s = time.monotonic() + EXIT_TIMEOUT_S
        while self.family() and time.monotonic() < deadline_s:
            time.sleep(0.01)
