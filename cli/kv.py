"""`ledger kv`: salted transactions on `kvstore`, signed ones on `accounts`."""

import os
from pathlib import Path
from typing import Any

import click
from pydantic import ValidationError

from cli.chain import print_value, raw_option
from cli.dry_run import dry_run_option, report_dry_run
from cli.listing import listing_options, print_listing
from cli.options import TakesNegativeNumbers, Target, pass_target, with_options
from cli.output import readable
from cli.receipts import report_submission, wait_option
from cli.unlock import default_signer, open_wallet, passphrase_option
from ledger.client.blocking import Client
from ledger.client.submission import Wait
from ledger.errors import LedgerError, RefusedError
from ledger.primitives.accounts import DeleteKey, SetKey
from ledger.primitives.kvstore import delete_tx, set_tx
from ledger.primitives.message import describe_problems
from ledger.util.text import parse_bytes

_write_options = with_options(
    click.option(
        "--from", "signer", metavar="NAME", help="Who signs on `accounts`; on a testnet, treasury."
    ),
    passphrase_option,
    wait_option,
    dry_run_option,
)


@click.group()
def kv() -> None:
    r"""Set, get, list and delete keys. In a key, \xNN stands for one byte."""


@kv.command("set", cls=TakesNegativeNumbers)
@click.argument("key")
@click.argument("value")
@_write_options
@pass_target
def set_key(target: Target, key: str, value: str, **options: Any) -> None:
    """Set KEY to VALUE. On `accounts`, a key belongs to its first writer."""
    _write(target, parse_bytes(key), os.fsencode(value), **options)


@kv.command(cls=TakesNegativeNumbers)
@click.argument("key")
@raw_option
@pass_target
def get(target: Target, key: str, raw: bool) -> None:
    """Print the value of KEY. Fails if there is none."""
    with target.connect() as client:
        answer = client.query("/kv", parse_bytes(key))
    print_value(target, answer, raw)
    if answer.value is None:
        raise LedgerError(f"the key '{key}' is not set at height {answer.height}")


@kv.command("list", cls=TakesNegativeNumbers)
@listing_options
@pass_target
def list_keys(target: Target, **options: Any) -> None:
    """List the keys that begin with PREFIX, in order, with their values."""
    print_listing(target, "/kv", **options)


@kv.command(cls=TakesNegativeNumbers)
@click.argument("key")
@_write_options
@pass_target
def delete(target: Target, key: str, **options: Any) -> None:
    """Delete KEY."""
    _write(target, parse_bytes(key), None, **options)


def _write(
    target: Target,
    key: bytes,
    value: bytes | None,
    signer: str | None,
    passphrase_file: Path | None,
    wait: Wait,
    dry_run: bool,
) -> None:
    with target.connect() as client:
        application = _application(client)
        if application == "kvstore":
            if signer:
                raise LedgerError("this chain runs kvstore, where keys have no owner: drop --from")
            tx = delete_tx(key) if value is None else set_tx(key, value)
            if dry_run:
                report_dry_run(target, client.simulate(tx))
                return
            report_submission(target, lambda: client.submit(tx, wait=wait))
        elif application == "accounts":
            message = _message(key, value)
            wallet = open_wallet(target, signer or default_signer(target), passphrase_file)
            if dry_run:
                report_dry_run(target, wallet.simulate(client, message))
                return
            # Never a retry: after setting 1 (unreported), 2 and 1 again, the key must hold 1.
            report_submission(target, lambda: wallet.send(client, message, wait=wait, again=True))
        else:
            raise LedgerError(
                f"this chain runs {application}, and `ledger kv` writes only to kvstore and "
                "accounts. Send its own transactions with `ledger submit`"
            )


def _application(client: Client) -> str:
    try:
        name = client.query("/app", verify=False).value
    except RefusedError:
        name = None
    return readable(name) if name else "another application"


def _message(key: bytes, value: bytes | None) -> SetKey | DeleteKey:
    try:
        return DeleteKey(key=key) if value is None else SetKey(key=key, value=value)
    except ValidationError as error:
        raise LedgerError(describe_problems(error)) from None
