"""The root command: its help, its answer to a typo, and what it loads."""

import subprocess
import sys

import pytest

from cli.lazy_group import summary, walk
from cli.main import ledger
from tests.support.operators import fails, succeeds

COMMANDS = dict(walk(ledger, "ledger"))


@pytest.mark.parametrize("path", list(COMMANDS)[1:])
def test_a_group_lists_each_summary_whole(path):
    _, *group, name = path.split()
    assert summary(COMMANDS[path].help)
    assert f" {name} {summary(COMMANDS[path].help)}" in " ".join(succeeds(*group, "-h").split())


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("walet", "'wallet'"),
        ("Status", "'status'"),
        ("balance", "'wallet balance'"),
        ("sned", "'wallet send'"),
        ("version", "'--version'"),
        ("wallet balanse", "'balance'"),
        ("genesis daft", "'draft'"),
        ("status --jsno", "--json"),
    ],
)
def test_a_typo_gets_a_suggestion(typed, meant):
    assert meant in fails(*typed.split()).partition("Did you mean")[2]


@pytest.mark.parametrize(
    ("typed", "unwanted"),
    [
        ("--help", {"aiohttp", "asyncio", "pydantic", "msgspec", "nacl"}),
        *(
            (f"{command} --help", {"aiohttp.web", "cryptography", "lmdb", "rich"})
            for command in ("status", "kv", "wallet")
        ),
    ],
)
def test_a_short_command_loads_only_what_it_needs(typed, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "ledger_command", *typed.split()]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in report.splitlines()}
    assert "click" in loaded
    assert not loaded & unwanted
