"""The package works once installed, from a folder that has nothing to do with the checkout."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.cluster import PATIENCE_S, free_base_port

CHECKOUT = Path(__file__).parents[2]

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


def built_wheel(tmp_path):
    pip_wheel = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps"]
    subprocess.run([*pip_wheel, "--wheel-dir", tmp_path, CHECKOUT], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    return wheel


def git_url(_):
    if not (CHECKOUT / ".git").exists():
        pytest.skip("this copy of the project is not a git repository")
    return f"git+{CHECKOUT.as_uri()}"


@pytest.mark.parametrize("source", [built_wheel, git_url])
def test_an_installed_package_runs_a_testnet(tmp_path, source):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    subprocess.run([tmp_path / "venv/bin/pip", "install", "--quiet", source(tmp_path)], check=True)
    work = tmp_path / "work"
    work.mkdir()
    for name in ("app", "cli", "storage"):
        (work / f"{name}.py").write_text("raise SystemExit('a module of the user was imported')")
    options = {"cwd": work, "env": {"HOME": str(tmp_path), "PATH": os.defpath}, "text": True}
    command, port = tmp_path / "venv/bin/ledger", free_base_port(4)

    def ledger(*arguments):
        return subprocess.check_output([command, *arguments], timeout=PATIENCE_S, **options)

    with subprocess.Popen(
        [command, "testnet", "--base-port", str(port)], stdout=subprocess.PIPE, **options
    ) as testnet:
        try:
            assert any("ledger wallet send" in line for line in testnet.stdout)
            for value in ("1", "2", "1"):
                ledger("kv", "set", "colour", value)
            assert ledger("kv", "get", "colour", "--verify") == "1\n"
            ledger("wallet", "send", "savings", "25", "--from", "treasury")
            assert ledger("wallet", "balance", "savings").split()[:2] == ["balance", "1025"]
        finally:
            testnet.send_signal(signal.SIGINT)
        assert testnet.wait(PATIENCE_S) == 0
