"""An ABCI application's process, which the node starts, restarts and takes with it when it ends."""

import asyncio
import logging
import os
import shlex
import shutil
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

from app.errors import ApplicationError
from app.loader import is_socket_app

RESTART_AFTER_S = 1
#: After this many runs in a row that each ended this soon, the command is taken to be wrong.
MAX_SHORT_RUNS = 10
SHORT_RUN_S = 10

_KEEPER = Path(__file__).with_name("keeper.py")

log = logging.getLogger(__name__)


class AppProcess:
    """Runs the setting `app_command`, and does nothing if that is not set."""

    def __init__(self, command: str | None, app: str) -> None:
        if command and not is_socket_app(app):
            raise ApplicationError(
                f"app_command starts an ABCI application, but app is {app}. Set app to the "
                "address where it listens: tcp://HOST:PORT or unix://PATH"
            )
        self._command = shlex.split(command or "")
        self._keeper: asyncio.subprocess.Process | None = None

    async def run(self) -> None:
        short_runs = 0
        while self._command:
            started_s = time.monotonic()
            cause = await self._run_once()
            short_runs = short_runs + 1 if time.monotonic() - started_s < SHORT_RUN_S else 0
            if short_runs == MAX_SHORT_RUNS:
                raise ApplicationError(
                    f"app_command has ended {short_runs} times in a row soon after its start; the "
                    f"last time it {cause}. Its own output is above"
                )
            log.warning("app_command %s; starting it again", cause)
            await asyncio.sleep(RESTART_AFTER_S)

    async def aclose(self) -> None:
        keeper, self._keeper = self._keeper, None
        if keeper and keeper.stdin:
            keeper.stdin.close()
            await keeper.wait()
            with suppress(ProcessLookupError, PermissionError):  # unless the keeper was killed
                os.killpg(keeper.pid, signal.SIGKILL)

    async def _run_once(self) -> str:
        program = self._command[0]
        if not shutil.which(program):
            raise ApplicationError(f"app_command: there is no program {program!r} to run")
        self._keeper = await asyncio.create_subprocess_exec(
            *(sys.executable, "-I", "-S", str(_KEEPER), *self._command),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            start_new_session=True,
        )
        assert self._keeper.stdout
        status = int(await self._keeper.stdout.read() or -signal.SIGKILL)
        await self.aclose()
        return f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
