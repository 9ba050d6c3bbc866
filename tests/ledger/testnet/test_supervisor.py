"""`ledger testnet` as a real process."""

import os
import shlex
import signal
import subprocess
from contextlib import contextmanager, suppress

import pytest

from ledger.home.folder import Home
from ledger.testnet.logs import MAX_LOG_BYTES
from tests.support.cluster import LEDGER, PATIENCE_S, free_base_port, http, run_ledger, wait_until
from tests.support.processes import descendants, process_table, read_until


@contextmanager
def started(folder, *flags):
    with subprocess.Popen(
        [*LEDGER, "testnet", *map(str, flags)],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def test_the_suggested_command_works_and_ctrl_c_leaves_nothing_behind(tmp_path):
    port = free_base_port(2)
    with started(tmp_path, "--nodes", 2, "--base-port", port) as testnet:
        output = read_until(testnet, "Ready.")
        assert "tolerates no faults" in output
        for url in (f"http://127.0.0.1:{port}", f"http://127.0.0.1:{port + 10}"):
            assert url in output
            assert http(f"{url}/healthz")[0] == 200
        suggested = run_ledger(*shlex.split(testnet.stdout.readline())[1:], cwd=tmp_path)
        assert suggested.returncode == 0, suggested.stderr
        family = descendants(testnet.pid)
        assert len(family) >= 4  # two processes a node

        os.killpg(testnet.pid, signal.SIGINT)  # as a terminal does
        assert testnet.wait(PATIENCE_S) == 0
        assert testnet.stdout.read() == "Stopped.\n"
        wait_until(lambda: not family.keys() & process_table())
    assert "Traceback" not in Home(tmp_path / ".testnet/node0").log_path.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_other_signals_leave_nothing_behind_and_the_chain_goes_on(tmp_path, number):
    port = free_base_port(1)
    url = f"http://127.0.0.1:{port}"
    with started(tmp_path, "--nodes", 1, "--app", "kvstore", "--base-port", port) as testnet:
        read_until(testnet, "Ready.")
        _, receipt = http(f"{url}/v1/txs?wait=committed", b"a=b")
        family = descendants(testnet.pid)
        testnet.send_signal(number)
        assert testnet.wait(PATIENCE_S) == (-number if number == signal.SIGKILL else 0)
        wait_until(lambda: not family.keys() & process_table())

    log = Home(tmp_path / ".testnet/node0").log_path
    os.truncate(log, MAX_LOG_BYTES + 1)
    with started(tmp_path) as testnet:
        assert "Reusing the testnet" in read_until(testnet, "Ready.")
        wait_until(lambda: log.stat().st_size < MAX_LOG_BYTES)
        assert log.with_suffix(".log.1").stat().st_size > MAX_LOG_BYTES
        assert http(f"{url}/v1/txs/{receipt['hash']}")[1]["height"] == receipt["height"]


@pytest.mark.slow
def test_sighup_reloads_the_nodes(tmp_path):
    port = free_base_port(1)
    with started(tmp_path, "--nodes", 1, "--app", "kvstore", "--base-port", port) as testnet:
        read_until(testnet, "Ready.")
        testnet.send_signal(signal.SIGHUP)
        wait_until(lambda: "reloaded" in Home(tmp_path / ".testnet/node0").log_path.read_text())
        assert http(f"http://127.0.0.1:{port}/v1/txs?wait=committed", b"a=b")[1]["code"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("command", [["testnet"], ["run", "--home", ".testnet/node0"]])
def test_closing_the_terminal_leaves_nothing_behind(tmp_path, command):
    port = free_base_port(1)
    run_ledger("testnet", "--nodes", 1, "--base-port", port, "--init-only", cwd=tmp_path)
    terminal, its_end = os.openpty()
    in_terminal = ["setsid", "--ctty", "env", "--default-signal=HUP", *LEDGER, *command]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), its_end)
    with subprocess.Popen(in_terminal, cwd=tmp_path, **streams) as process:
        try:
            wait_until(lambda: is_ready(port))
            family = descendants(process.pid)
            os.close(its_end)
            os.close(terminal)
            assert process.wait(PATIENCE_S) >= 0
            wait_until(lambda: not family.keys() & process_table())
        finally:
            process.kill()


def is_ready(port):
    with suppress(OSError):
        return http(f"http://127.0.0.1:{port}/readyz")[0] == 200


@pytest.mark.slow
def test_a_killed_node_is_reported_and_the_others_go_on(tmp_path):
    port = free_base_port(4)
    with started(tmp_path, "--app", "kvstore", "--base-port", port) as testnet:
        read_until(testnet, "Ready.")
        (pid,) = (pid for pid, line in descendants(testnet.pid).items() if "/node3 " in line)
        os.kill(pid, signal.SIGKILL)
        read_until(testnet, "node3 was killed by signal 9")
        _, receipt = http(f"http://127.0.0.1:{port}/v1/txs?wait=committed", b"a=b")
        assert receipt["status"] == "committed"


@pytest.mark.slow
def test_a_node_that_cannot_start_stops_the_testnet_with_its_reason(tmp_path):
    flags = ("testnet", "--nodes", 2, "--base-port", free_base_port(2), "--dir", tmp_path)
    assert run_ledger(*flags, "--init-only").returncode == 0
    Home(tmp_path / "node1").coin_share_path.unlink()
    result = run_ledger(*flags)
    assert result.returncode == 1
    assert "node1 stopped with status 1" in result.stderr
    assert "coin.json" in result.stderr
    with Home(tmp_path / "node0").lock():
        pass


CRASHING = """
from ledger import Application

class Crashing(Application):
    def execute(self, tx):
        return 1 // int(tx)
"""


@pytest.mark.slow
@pytest.mark.parametrize("style", ["text", "json"])
def test_a_crash_is_shown_once_and_changed_code_is_named(tmp_path, monkeypatch, style):
    monkeypatch.setenv("LEDGER_LOG_FORMAT", style)
    port, file = free_base_port(2), tmp_path / "crashing.py"
    file.write_text(CRASHING)
    flags = ("--nodes", 2, "--app", f"{file}:Crashing", "--base-port", port)
    with started(tmp_path, *flags) as testnet:
        read_until(testnet, "Ready.")
        for tx in (b"0", b"x"):
            http(f"http://127.0.0.1:{port}/v1/txs?wait=committed", tx)
        output = read_until(testnet, "ValueError")
        testnet.terminate()
        output += testnet.stdout.read()
    assert "Crashing raised an exception at height 1" in output
    assert (output.count("return 1 // int(tx)"), output.count("ZeroDivisionError")) == (2, 1)

    assert "has changed" not in run_ledger("testnet", "--init-only", cwd=tmp_path).stderr
    file.write_text(CRASHING.replace("1 //", "2 //"))
    assert "code has changed" in run_ledger("testnet", "--init-only", cwd=tmp_path).stderr
