"""`ledger init` and `ledger genesis`: founding a network of separate operators."""

import json
import shlex
from base64 import b64encode
from pathlib import Path
from typing import Any

import click

from app.loader import is_socket_app, load_application, resolve_spec
from cli.chain_options import chain_options, warn_of_unmatched_validators
from cli.home_option import home_option
from cli.home_passphrase import home_passphrase, passphrase_option, unlocking_home_option
from cli.output import note, print_fields, print_table
from cli.progress import progress_bar
from ledger.ceremony import steps
from ledger.ceremony.papers import Draft
from ledger.executor.trial import try_application
from ledger.formats.comet_files import read_signing_seed
from ledger.formats.export import EXPORT_FOLDER, Export
from ledger.formats.genesis import Genesis, Predecessor, check_name
from ledger.home.cards import Card
from ledger.home.folder import Home
from ledger.home.keys import ValidatorKeys
from ledger.maintenance.export import export_state, import_state
from ledger.models import as_datetime
from ledger.util.hostport import HostPort

_folder_option = click.option(
    "--dir",
    "folder",
    default=".",
    type=click.Path(path_type=Path, file_okay=False),
    help="Where the exchanged files are [default: .].",
)


@click.command()
@home_option
@click.option(
    "--name", type=check_name, metavar="NAME", help="A validator's name: a-z, 0-9, - and _."
)
@click.option("--address", metavar="HOST:PORT", help="Where the other validators reach it.")
@_folder_option
@click.option("--candidate", is_flag=True, help="A validator for a chain that is running.")
@click.option("--genesis", "genesis_path", metavar="FILE", help="The genesis of such a chain.")
@click.option("--upstream", multiple=True, metavar="URL", help="A node to follow. Repeatable.")
@click.option("--app", default="accounts", show_default=True, help="The application to run.")
@click.option("--app-command", metavar="COMMAND", help="For ABCI: how to start the application.")
@click.option(
    "--validator-key", metavar="FILE", help="A priv_validator_key.json to sign with, not a new key."
)
@click.option("--api-listen", metavar="HOST:PORT", help="[default: 127.0.0.1:26657]")
@click.option("--encrypt", is_flag=True, help="Keep a validator's keys under a passphrase.")
@passphrase_option
def init(
    home: Home,
    name: str | None,
    address: str | None,
    folder: Path,
    candidate: bool,
    genesis_path: str | None,
    upstream: tuple[str, ...],
    app: str,
    app_command: str | None,
    validator_key: str | None,
    api_listen: str | None,
    encrypt: bool,
    passphrase_file: Path | None,
) -> None:
    """Make a home for a validator, an observer or a candidate.

    \b
    A validator gets keys, and a public card for `ledger genesis`:
      ledger init --home node --name alice --address alice.example.org:26656
    An observer follows a chain that exists:
      ledger init --home node --genesis genesis.json --upstream https://node.example.org
    A candidate takes all four flags. It observes until `ledger validators` gives it a seat.
    """
    settings: dict[str, object] = {"app": resolve_spec(app)}
    if api_listen is not None:
        settings["api.listen"] = api_listen
    if app_command is not None:
        settings["app_command"] = app_command
    if candidate and not (name and address and genesis_path and upstream):
        raise click.UsageError("a candidate needs --name, --address, --genesis and --upstream")
    if name and address and (candidate or not (genesis_path or upstream)):
        load_application(app)
        running = Genesis.load(genesis_path) if genesis_path else None
        if running:
            try_application(app, running, running.validators)
            settings |= {"observer.upstreams": list(upstream), "observer.candidate": True}
        dialable = HostPort.parse_dialable(address).require_usable()
        seed = read_signing_seed(validator_key) if validator_key else None
        if (
            running
            and seed
            and running.committee().seat_of(ValidatorKeys.generate(seed).verify_key) is not None
        ):
            raise click.UsageError("that key is a founder's, and a new home needs a new key")
        passphrase = home_passphrase(home, passphrase_file) if encrypt or passphrase_file else None
        card = steps.introduce(home, folder, name, dialable, settings, passphrase, seed)
        pubkey = _gentx_pubkey(Card.load(card).verify_key) if is_socket_app(app) else None
        print_fields({"home": home.path, "card": card, "gentx pubkey": pubkey})
        command = "ledger validators propose" if running else "ledger genesis draft"
        note(f"Send the card to whoever runs `{command}`. Keep the home to yourself.")
        if running:
            home.enlist(running)
            _suggest_run(home)
    elif genesis_path and upstream and not (name or address):
        if encrypt or passphrase_file:
            raise click.UsageError("an observer has no keys to encrypt")
        if validator_key:
            raise click.UsageError("an observer signs nothing: leave out --validator-key")
        chain = Genesis.load(genesis_path)
        try_application(app, chain, chain.validators)
        home.create_observer(chain, settings | {"observer.upstreams": list(upstream)})
        print_fields({"home": home.path, "chain": chain.chain_id, "genesis hash": chain.hash.hex()})
        _suggest_run(home)
    else:
        raise click.UsageError(
            "give --name and --address for a validator, or --genesis and --upstream for an "
            "observer, or all four with --candidate"
        )


class _StepsInOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=_StepsInOrder)
def genesis() -> None:
    """Found a network by exchanging files.

    After `ledger init`, one operator runs `draft`. Then everyone runs `deal`, `sign` and
    `finish`, and sends the file that each step writes to all the others.
    """


@genesis.command()
@_folder_option
@click.option("--chain-id", help="A name that no other chain has had.")
@click.option("--app", help="The application [default: the one that the cards name].")
@click.option("--from-export", is_flag=True, help="Go on from the state in the folder `export`.")
@click.option(
    "--app-chooses-validators", is_flag=True, help="The application changes them, not operators."
)
@chain_options(default_delta="500ms")
def draft(folder: Path, **params: Any) -> None:
    """Propose a chain to the operators whose cards are here."""
    if params["chain_id"] is None and params["comet_genesis"] is None:
        raise click.UsageError("give --chain-id, or --comet-genesis")
    _print_draft(steps.write_draft(folder, **params))
    note(f"Send {folder / steps.DRAFT_FILE} to everyone. Next: `ledger genesis deal`.")


@genesis.command()
@unlocking_home_option
@_folder_option
def deal(home: Home, folder: Path) -> None:
    """Deal your part of the coin key."""
    proposed, path = steps.write_deal(home, folder)
    _print_draft(proposed)
    note("Check the above, and compare the draft hash with each operator, in person or by voice.")
    note(f"Send {path} to everyone. With all the deals here: `ledger genesis sign`.")


@genesis.command()
@unlocking_home_option
@_folder_option
def sign(home: Home, folder: Path) -> None:
    """Check every deal, and sign the genesis that they give."""
    chain, path = steps.write_approval(home, folder)
    print_fields({"chain": chain.chain_id, "genesis hash": chain.hash.hex()})
    note(f"Send {path} to everyone. With all the approvals here: `ledger genesis finish`.")


@genesis.command()
@unlocking_home_option
@_folder_option
def finish(home: Home, folder: Path) -> None:
    """Check every signature, and put the genesis in your home."""
    chain, checkpoint = steps.finish(home, folder)
    if checkpoint:
        with progress_bar() as progress:
            import_state(home, Export(folder / EXPORT_FOLDER), checkpoint, progress)
    print_fields(
        {"chain": chain.chain_id, "genesis hash": chain.hash.hex(), "file": home.genesis_path}
    )
    _suggest_run(home)


@genesis.command()
@click.argument("file")
def show(file: str) -> None:
    """Print a genesis file's parameters and hash."""
    chain = Genesis.load(file)
    _print_params(chain, {"genesis hash": chain.hash.hex()})
    print_table([(each.name, each.address, each.verify_key.hex()) for each in chain.validators])


@genesis.command()
@home_option
@_folder_option
def export(home: Home, folder: Path) -> None:
    """After a disaster: save a stopped node's last certified state, to found a new chain on."""
    with progress_bar() as progress:
        made = export_state(home, folder / EXPORT_FOLDER, progress)
    header = made.header
    print_fields(
        {
            "export": folder / EXPORT_FOLDER,
            "height": header.height,
            "block time": as_datetime(header.time_ms).isoformat(),
            "app hash": header.app_hash.hex(),
        }
    )
    if made.blocks_left_out:
        note(f"Warning: {made.blocks_left_out} later blocks are not certified, and are lost.")
    note("Compare heights with the other survivors, and send the highest export to every founder.")


def _print_draft(proposed: Draft) -> None:
    _print_params(proposed, {"draft hash": proposed.hash.hex()})
    print_table([(card.name, card.address, card.verify_key.hex()) for card in proposed.cards])
    warn_of_unmatched_validators(proposed, proposed.cards)


def _print_params(params: Draft | Genesis, identity: dict[str, str]) -> None:
    print_fields(
        {
            "chain": params.chain_id,
            "faults": params.thresholds.describe(),
            "timely": f"every message arrives within {params.delta_ms} ms (delta)",
            "app": params.app or "not named",
            "validators": "chosen by the application" if params.app_chooses_validators else None,
            "starts": as_datetime(params.time_ms).isoformat() if params.abci else None,
            "initial height": params.initial_height if params.initial_height > 1 else None,
            "protocol": params.protocol,
            "rules": ", ".join(params.rules) or "none",
            "app state": "none" if params.app_state is None else "see app_state in the file",
            "succeeds": params.succeeds and _describe_succession(params.succeeds),
            **identity,
        }
    )
    click.echo()


def _describe_succession(old: Predecessor) -> str:
    return f"genesis {old.genesis_hash.hex()} at height {old.height}, app hash {old.app_hash.hex()}"


def _gentx_pubkey(verify_key: bytes) -> str:
    """The key as the Cosmos SDK's `gentx --pubkey` takes it."""
    fields = {"@type": "/cosmos.crypto.ed25519.PubKey", "key": b64encode(verify_key).decode()}
    return json.dumps(fields, separators=(",", ":"))


def _suggest_run(home: Home) -> None:
    note(f"Start the node: ledger run --home {shlex.quote(str(home.path))}")
