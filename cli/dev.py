"""`ledger dev`: one validator that takes up the application's code each time it is saved."""

from pathlib import Path
from typing import Any

import click

from app.errors import ApplicationError
from app.loader import is_socket_app, resolve_file, resolve_spec
from cli.chain_options import app_state_option
from cli.output import note, print_fields, readable
from cli.receipts import describe_events, describe_tx, outcome, shortened
from ledger.dev.chain import DevChain
from ledger.dev.rerun import Rerun
from ledger.dev.session import develop
from ledger.errors import LedgerError
from ledger.home.config import DEFAULT_API_PORT, Config
from ledger.models import Block, Receipt
from ledger.testnet.making import TEST_BALANCES
from ledger.util.text import printable

_LINE_CHARACTERS = 400


@click.command()
@click.argument("app", required=False)
@click.option("--reset", is_flag=True, help="Start an empty chain. The wallets stay.")
@app_state_option
@click.option(
    "--dir",
    "directory",
    default=".devnet",
    show_default=True,
    type=click.Path(path_type=Path, file_okay=False),
    help="Where the chain is kept.",
)
@click.option(
    "--base-port",
    default=DEFAULT_API_PORT,
    show_default=True,
    help="The API's port. The one below is taken too.",
)
def dev(app: str | None, reset: bool, app_state: Any, directory: Path, base_port: int) -> None:
    """Run APP on one validator, and reload it on each save.

    APP is FILE.py, FILE.py:Class, module:Class, accounts or kvstore. By default it is the one that
    the chain in --dir has, or else accounts. A reload executes the transactions so far under the
    new code, and shows which results changed.
    """
    if app and is_socket_app(app):
        raise LedgerError("`ledger dev` reloads Python code. For ABCI, use `ledger testnet`")
    if app is not None:
        app = str(resolve_file(app)) if app.endswith(".py") else resolve_spec(app)
    chain = DevChain(directory, app, base_port, app_state)
    chain.require_idle()
    if reset:
        chain.reset()
    else:
        chain.require_as_asked()
    develop(chain, _Console(chain))
    note("Stopped.")


class _Console:
    def __init__(self, chain: DevChain) -> None:
        self._chain = chain
        self._has_greeted = False

    def live(self, config: Config, done: Rerun | None) -> None:
        if self._has_greeted:
            if done:
                _show_rerun("Reloaded.", done)
            else:
                _show("The chain's folder was gone, so this is a new chain.", bold=True)
            return
        self._has_greeted = True
        directory = self._chain.directory
        wallets = f"{' and '.join(TEST_BALANCES)} in {directory / 'wallets'} (no passphrase)"
        print_fields(
            {
                "app": config.app,
                "node": config.api_url,
                "genesis": directory / "genesis.json",
                "wallets": wallets if config.app != "kvstore" else None,
            }
        )
        if done and done.tx_count:
            _show_rerun("Resumed.", done)
        _show("Ready. Saving the application reloads it, and Ctrl-C stops it.", bold=True)

    def executed(self, block: Block) -> None:
        for tx, receipt in zip(block.txs, block.receipts or [], strict=True):
            _show(f"block {block.height}  {describe_tx(tx)}")
            _show_result("  ", receipt)

    def refused(self, tx: bytes, receipt: Receipt) -> None:
        _show(f"refused  {describe_tx(tx)}")
        _show(f"  code {receipt.code}: {receipt.log}", fg="red")

    def broken(self, error: ApplicationError, *, is_serving: bool) -> None:
        for line in str(error).split("\n"):
            click.secho(printable(line), fg="red")
        meanwhile = "The code from before still serves" if is_serving else "The node is down"
        _show(f"{meanwhile} until you save a fix.", bold=True)

    def unwatched(self, reason: str) -> None:
        _show(f"Saves will not be noticed: {reason}. Give the application as FILE.py.", fg="red")


def _show_rerun(opening: str, done: Rerun) -> None:
    for change in done.first_changes:
        _show(f"changed  block {change.height}  {describe_tx(change.tx)}", fg="yellow")
        _show_result("  was ", change.before)
        _show_result("  now ", change.after)
    changed = f"{_count(done.change_count, 'result')} changed"
    if done.change_count > len(done.first_changes):
        changed += f", of which the first {len(done.first_changes)} are shown"
    elif not done.change_count:
        changed = "no result changed" + (", but the state did" if done.state_changed else "")
    summary = f" Ran {_count(done.tx_count, 'transaction')} again: {changed}."
    _show(opening + (summary if done.tx_count or done.change_count else ""), bold=True)


def _show_result(label: str, receipt: Receipt | None) -> None:
    if receipt is None:
        _show(f"{label}left out", fg="red")
        return
    data = f", returned {readable(receipt.data)}" if receipt.data else ""
    _show(f"{label}{outcome(receipt)}{data}", fg="red" if receipt.code else "green")
    for event in describe_events(receipt):
        if not event.startswith("tx sender="):  # the transaction's own line has it
            _show(" " * len(label) + event)


def _show(line: str, **style: Any) -> None:
    click.secho(printable(shortened(line, _LINE_CHARACTERS)), **style)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
