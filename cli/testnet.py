"""`ledger testnet`: several nodes on this machine."""

import shlex
import signal
from itertools import chain
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from app.loader import resolve_spec
from cli.chain_options import chain_options, warn_of_unmatched_validators
from cli.output import note, print_fields
from consensus.validators.thresholds import Thresholds
from ledger.formats.comet_files import read_signing_seed
from ledger.home.chain_store import read_lineage
from ledger.home.config import DEFAULT_API_PORT
from ledger.home.folder import Home
from ledger.testnet import changing
from ledger.testnet.making import TEST_BALANCES, TESTNET_DELTA_MS, create_testnet, listen_addresses
from ledger.testnet.reuse import has_new_code, is_testnet, open_testnet
from ledger.testnet.supervisor import Supervisor, require_free_ports

_FIRST_COMMANDS = {
    "accounts": "ledger wallet send savings 25 --from treasury",
    "kvstore": "ledger kv set greeting hello",
}


@click.command()
@click.option("--nodes", default=4, show_default=True, help="How many validators.")
@click.option(
    "--app",
    multiple=True,
    default=["accounts"],
    show_default=True,
    help="accounts, kvstore, FILE.py:Class or module:Class. For ABCI, give tcp://HOST:PORT or "
    "unix://PATH once for each node.",
)
@click.option(
    "--app-command",
    "app_commands",
    multiple=True,
    metavar="COMMAND",
    help="For ABCI: how a node starts its application. Once for each node.",
)
@click.option(
    "--validator-key",
    "signing_seeds",
    multiple=True,
    metavar="FILE",
    callback=lambda _context, _option, paths: [read_signing_seed(path) for path in paths],
    help="A priv_validator_key.json for a node to sign with. Once for each node.",
)
@chain_options(default_delta=f"{TESTNET_DELTA_MS}ms")
@click.option(
    "--dir",
    "directory",
    default=".testnet",
    show_default=True,
    type=click.Path(path_type=Path, file_okay=False),
    help="Where the nodes keep their data.",
)
@click.option(
    "--base-port",
    default=DEFAULT_API_PORT,
    show_default=True,
    help="Node i has its API at this port + 10*i, and its peer port one below.",
)
@click.option(
    "--no-fast-path",
    "fast_path",
    flag_value=False,
    default=True,
    help="Decide every block by block agreement and the common subset.",
)
@click.option("--init-only", is_flag=True, help="Make the homes, and start nothing.")
@click.option("--add-node", is_flag=True, help="Add a validator to the testnet that is running.")
@click.option("--remove-node", metavar="NAME", help="Remove one from it, such as node3.")
@click.pass_context
def testnet(
    context: click.Context,
    /,
    directory: Path,
    init_only: bool,
    add_node: bool,
    remove_node: str | None,
    **shape: Any,
) -> None:
    """Run a local network until Ctrl-C. One that exists in --dir goes on where it stopped."""
    if add_node or remove_node:
        flags = [
            name
            for name in shape
            if context.get_parameter_source(name) is not ParameterSource.DEFAULT
        ]
        if flags or init_only:
            raise click.UsageError("--add-node and --remove-node take only --dir")
        _change(directory, add_node, remove_node)
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a half-made one is removed
    shape["app"] = [resolve_spec(spec) for spec in shape["app"]]
    if is_testnet(directory):
        asked = {
            name: value
            for name, value in shape.items()
            if context.get_parameter_source(name) is not ParameterSource.DEFAULT
        }
        homes = open_testnet(directory, asked)
        note(f"Reusing the testnet in {directory}.")
        if has_new_code(homes[0]):
            note(
                "Warning: the application's code has changed since this chain was made. The old "
                "blocks keep their results, which the new code may not reproduce. To start anew, "
                f"remove {directory}; `ledger dev` runs them again on each save."
            )
    else:
        n = Thresholds.choose(shape["nodes"], shape["t_s"], shape["t_a"]).n
        if not init_only:
            require_free_ports(chain.from_iterable(listen_addresses(shape["base_port"], n)))
        homes = create_testnet(directory, try_app=True, **shape)
        note(f"Made a testnet in {directory}.")
        genesis = homes[0].load_genesis()
        warn_of_unmatched_validators(genesis, genesis.validators)

    if init_only:
        _print_summary(directory, homes)
        note(f"Start it: ledger testnet --dir {shlex.quote(str(directory))}")
    else:
        Supervisor(homes, note).run(lambda: _print_ready(directory, homes))
        note("Stopped.")


def _change(directory: Path, add_node: bool, remove_node: str | None) -> None:
    if add_node:
        home = changing.add_node(directory)
        click.echo(f"{home.path.name} is a validator, at {home.load_config().api_url}")
    if remove_node:
        changing.remove_node(directory, remove_node)
        click.echo(f"{remove_node} is removed.")


def _print_summary(directory: Path, homes: list[Home]) -> None:
    genesis = homes[0].load_genesis()
    committee = read_lineage(homes[0].chain_dir, genesis).latest
    app = ", ".join(dict.fromkeys(home.load_config().app for home in homes))
    wallets = f"{' and '.join(TEST_BALANCES)} in {directory / 'wallets'} (no passphrase)"
    print_fields(
        {
            "chain": genesis.chain_id,
            "app": app,
            "faults": committee.thresholds.describe(),
            "delta": f"{committee.delta_ms} ms",
            **{home.path.name: home.load_config().api_url for home in homes},
            "logs": directory / "node*" / homes[0].log_path.name,
            "wallets": wallets if app != "kvstore" else None,
        }
    )


def _print_ready(directory: Path, homes: list[Home]) -> None:
    _print_summary(directory, homes)
    config = homes[0].load_config()
    command = _FIRST_COMMANDS.get(config.app, "ledger status")
    if config.api.listen.port != DEFAULT_API_PORT:
        command += f" --node {config.api_url}"
    click.echo(f"\nReady. Ctrl-C stops it. Open a node's URL in a browser, or try:\n  {command}")
