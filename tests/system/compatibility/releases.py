"""Installs earlier releases from this repository's history."""

import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[3]
COMMITS = {
    "0.1": "ab692a82c10522f7a4d4881e86e373d3db3fada6",
    "0.2": "dbd7ebc02f7da044c6a3a67ee9ebcb1e041c0f60",
}


def install(release, directory):
    """Return the folder of its `ledger` and `python`."""
    if not (CHECKOUT / ".git").exists():
        pytest.skip("this copy of the project is not a git repository")
    subprocess.run([sys.executable, "-m", "venv", directory / "venv"], check=True)
    source = f"git+{CHECKOUT.as_uri()}@{COMMITS[release]}"
    subprocess.run([directory / "venv/bin/pip", "install", "--quiet", source], check=True)
    return directory / "venv/bin"
