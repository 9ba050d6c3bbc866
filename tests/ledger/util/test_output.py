"""A process whose output is not read goes on, and accounts for every line."""

import json
import subprocess
import sys

import pytest

from tests.support.cluster import PATIENCE_S, wait_until

PROGRAM = """
import logging, pathlib, sys
from ledger.util import logs, output
how, count, done, output.EXIT_PATIENCE_S = *sys.argv[1:4], float(sys.argv[4])
logs.configure_logging("info", "json")
for number in range(int(count)):
    (print if how == "print" else logging.info)(f"{number:0200}")
pathlib.Path(done).touch()
"""


def unread(tmp_path, how, count, exit_patience_s=PATIENCE_S):
    """Return once the program has said everything, though none of it was read."""
    done = tmp_path / "done"
    command = [sys.executable, "-c", PROGRAM, how, str(count), done, str(exit_patience_s)]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    wait_until(done.exists)
    return process


def everything(process):
    printed, logged = process.communicate(timeout=PATIENCE_S)
    return printed.splitlines() + [json.loads(line)["message"] for line in logged.splitlines()]


@pytest.mark.parametrize("how", ["print", "log"])
def test_what_is_queued_is_written_before_the_exit(tmp_path, how):
    assert list(map(int, everything(unread(tmp_path, how, 2000)))) == list(range(2000))


@pytest.mark.parametrize(("how", "stream"), [("print", "stdout"), ("log", "stderr")])
def test_lines_past_the_limit_are_dropped_and_counted(tmp_path, how, stream):
    *kept, notice = everything(unread(tmp_path, how, 8000))
    assert list(map(int, kept)) == list(range(len(kept)))
    assert notice == f"dropped {8000 - len(kept)} lines, because {stream} was not read"


def test_a_process_ends_even_if_nobody_ever_reads(tmp_path):
    with unread(tmp_path, "log", 8000, exit_patience_s=0.1) as process:
        assert process.wait(PATIENCE_S) == 0
