"""The process that `app_command` starts."""

import asyncio
import shlex
from contextlib import aclosing

import pytest

from app.errors import ApplicationError
from ledger.executor import app_process
from ledger.executor.app_process import AppProcess
from tests.support.cluster import wait_until
from tests.support.outside import has_ended

APP = "tcp://127.0.0.1:1"


async def test_what_the_command_started_ends_with_it(tmp_path):
    pids = tmp_path / "pids"
    script = f"sleep 600 & echo $$ $! > {pids}.new; mv {pids}.new {pids}; wait"
    async with aclosing(AppProcess(shlex.join(["sh", "-c", script]), APP)) as application:
        running = asyncio.create_task(application.run())
        await asyncio.to_thread(wait_until, pids.exists)
        running.cancel()
    wait_until(lambda: all(has_ended(int(pid)) for pid in pids.read_text().split()))


async def test_a_command_that_keeps_ending_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(app_process, "RESTART_AFTER_S", 0)
    monkeypatch.setattr(app_process, "MAX_SHORT_RUNS", 3)
    application = AppProcess(f"sh -c 'echo run >> {tmp_path}/runs; exit 7'", APP)
    with pytest.raises(ApplicationError, match=r"3 times in a row .* exited with 7"):
        await application.run()
    assert (tmp_path / "runs").read_text().split() == ["run"] * 3


async def test_a_wrong_setting_is_named():
    with pytest.raises(ApplicationError, match="no program 'no-such-chaind'"):
        await AppProcess("no-such-chaind start", APP).run()
    with pytest.raises(ApplicationError, match="but app is kvstore"):
        AppProcess("chaind start", "kvstore")
