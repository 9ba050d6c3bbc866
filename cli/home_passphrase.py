"""The `--home` option of commands that use a validator's secrets, which may be encrypted."""

import os
from collections.abc import Callable
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any

import click

from cli.home_option import home_option
from cli.options import FILE, Callback
from cli.unlock import read_passphrase
from ledger.home.folder import Home

CREDENTIAL = "ledger-passphrase"

passphrase_option = click.option(
    "--passphrase-file",
    type=FILE,
    help=f"The keys' passphrase. [or the systemd credential {CREDENTIAL}, env: LEDGER_PASSPHRASE, "
    "or a prompt]",
)


def unlocking_home_option(command: Callback) -> Callable[..., None]:
    @home_option
    @passphrase_option
    @wraps(command)
    def with_passphrase(home: Home, passphrase_file: Path | None, **options: Any) -> None:
        home.keys.ask_passphrase = cache(partial(home_passphrase, home, passphrase_file))
        command(home=home, **options)

    return with_passphrase


def home_passphrase(home: Home, path: Path | None) -> str:
    """The passphrase that the keys have, or are to get."""
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")
    if path is None and credentials and Path(credentials, CREDENTIAL).exists():
        path = Path(credentials, CREDENTIAL)
    if home.keys.is_encrypted:
        return read_passphrase(path, f"Passphrase of the keys in {home.path}")
    return read_passphrase(path, "Choose a passphrase", confirm=True)
