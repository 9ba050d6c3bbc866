"""`ledger keys`: a stopped validator's secrets, under a passphrase or not."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from cli.home_passphrase import unlocking_home_option
from cli.options import FILE
from cli.output import note
from cli.unlock import PASSPHRASE_VARIABLE, read_passphrase
from ledger.errors import LedgerError
from ledger.home.folder import Home


@click.group()
def keys() -> None:
    """Encrypt a validator's secret keys under a passphrase."""


@keys.command()
@unlocking_home_option
def encrypt(home: Home) -> None:
    """Encrypt the signing, coin and TLS keys."""
    with _changing(home):
        assert home.keys.ask_passphrase
        home.keys.encrypt(home.keys.ask_passphrase())
    click.echo(f"The keys are encrypted, in {home.keys.encrypted_path}.")
    note("Without the passphrase they are lost. Older backups still hold them as they were.")


@keys.command()
@unlocking_home_option
@click.option("--new-passphrase-file", type=FILE, help="[default: a prompt]")
def change_passphrase(home: Home, new_passphrase_file: Path | None) -> None:
    """Encrypt the keys under another passphrase."""
    with _changing(home):
        if not home.keys.is_encrypted:
            raise LedgerError("the keys have no passphrase; `ledger keys encrypt` gives them one")
        home.keys.unlock()
        if new_passphrase_file is None and not sys.stdin.isatty():
            raise LedgerError("there is no terminal to ask on: use --new-passphrase-file")
        os.environ.pop(PASSPHRASE_VARIABLE, None)  # it gave the old one
        home.keys.encrypt(
            read_passphrase(new_passphrase_file, "Choose a new passphrase", confirm=True)
        )
    click.echo("The passphrase is changed.")


@keys.command()
@unlocking_home_option
def decrypt(home: Home) -> None:
    """Store the keys without a passphrase."""
    with _changing(home):
        home.keys.decrypt()
    click.echo(f"The keys in {home.keys_dir} are not encrypted.")


@contextmanager
def _changing(home: Home) -> Iterator[None]:
    home.require_exists()
    if not home.keys_dir.exists():
        raise LedgerError(f"{home.path} has no keys; an observer needs none")
    home.require_node_user()
    with home.lock():
        yield
