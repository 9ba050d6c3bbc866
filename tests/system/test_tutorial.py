"""The README, the tutorial and the scaffold, typed as a user would, on real nodes."""

import os
import shlex
import signal
import subprocess
import sys
from contextlib import closing, suppress

import pytest

from tests.support.cluster import LEDGER, PATIENCE_S, free_base_port, http, wait_until
from tests.support.manual import commands, save_files

PROGRAMS = {
    "ledger": LEDGER,
    "python": [sys.executable],
    "pytest": [sys.executable, "-m", "pytest"],
}


class Terminal:
    """Runs commands. A testnet gets free ports, and runs until the next one or the end."""

    def __init__(self, folder):
        self.folder = folder
        self.urls = []
        self._testnet = None
        self._env = os.environ | {
            "XDG_DATA_HOME": str(folder / "share"),
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        }

    def run(self, command):
        program, *arguments = shlex.split(command)
        if program == "cd":
            self.folder /= arguments[0]
            return None
        argv = PROGRAMS[program] + arguments
        if command.startswith(("ledger testnet", "ledger dev")):
            return self._start_testnet(argv, nodes=1 if arguments[0] == "dev" else 4)
        options = {"capture_output": True, "text": True, "timeout": PATIENCE_S}
        return subprocess.run(argv, cwd=self.folder, env=self._env, **options)

    def close(self):
        if self._testnet:
            self._testnet.send_signal(signal.SIGINT)
            self._testnet.wait(PATIENCE_S)

    def _start_testnet(self, argv, nodes):
        def is_ready():
            assert self._testnet.poll() is None
            with suppress(OSError):
                return all(http(f"{url}/readyz")[0] == 200 for url in self.urls)

        self.close()
        port = free_base_port(nodes)
        self.urls = [f"http://127.0.0.1:{port + 10 * index}" for index in range(nodes)]
        self._env["LEDGER_NODE"] = self.urls[0]
        argv = [*argv, "--base-port", str(port)]
        self._testnet = subprocess.Popen(argv, cwd=self.folder, env=self._env)
        wait_until(is_ready)


@pytest.fixture
def terminal(tmp_path):
    with closing(Terminal(tmp_path)) as terminal:
        yield terminal


def test_the_tutorials_own_test_passes(terminal):
    save_files("tutorial.md", terminal.folder)
    assert "1 passed" in terminal.run("pytest -q").stdout


def follow(page, terminal):
    """Type the page's commands, and return what the last one must show."""
    save_files(page, terminal.folder)
    for command, shown in commands(page):
        if (done := terminal.run(command)) is None:
            continue
        output = done.stdout + done.stderr
        if shown and shown[0].startswith("... "):
            assert shown[0].removeprefix("... ") in output, command
        else:
            assert done.returncode == 0, output
            assert not shown or done.stdout.splitlines() == shown, command
    return shown


@pytest.mark.slow
def test_the_readme(terminal):
    terminal.run("ledger testnet")  # what `make run` runs
    assert follow("../README.md", terminal) == ["1"]


@pytest.mark.slow
def test_the_tutorial(terminal):
    assert follow("tutorial.md", terminal)[-1] == "2 votes"


@pytest.mark.slow
def test_a_new_application_runs_by_the_steps_that_it_prints(terminal):
    advice = terminal.run("ledger app new name-book").stderr
    steps = [line for line in advice.splitlines() if line.startswith("  ")]
    finished = [done for step in steps if (done := terminal.run(step.strip()))]
    assert [done.returncode for done in finished] == [0, 0, 0], finished
    tests, _, query = finished
    assert "2 passed" in tests.stdout
    assert query.stdout.startswith("ldg1")

    assert http(f"{terminal.urls[0]}/v1/query?path=/owner&data=home")[1]["value"]
