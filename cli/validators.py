"""`ledger validators`: who validates a chain, and changing that while it runs."""

from pathlib import Path
from typing import Any

import click

from cli import changing
from cli.chain_options import delta_option
from cli.home_option import home_option
from cli.options import Target, pass_target
from cli.output import print_fields, print_json, print_table
from cli.receipts import as_json
from consensus.validators.thresholds import Thresholds
from ledger.formats.terms_file import require_operators_choose
from ledger.home.folder import Home
from ledger.maintenance import changes


@click.group()
def validators() -> None:
    """List the validators, or change them, their keys or the thresholds.

    Anyone runs `propose`, and sends the file to the validators' operators. Once n - t_s of them
    have run `approve`, the change happens by itself.
    """


@validators.command("list")
@pass_target
def list_validators(target: Target) -> None:
    """Show the committee, its history, and the changes under way."""
    with target.connect() as client:
        status, epochs = client.status(), client.epochs()
    if target.as_json:
        found = {
            "epochs": list(map(as_json, epochs)),
            "changes": list(map(as_json, status.changes)),
        }
        print_json(as_json(epochs[-1] if epochs else status) | found)
        return
    now = epochs[-1] if epochs else status
    print_fields(
        {
            "epoch": now.epoch,
            "id": epochs[-1].id.hex() if epochs else None,
            "faults": Thresholds(len(now.validators), now.t_s, now.t_a).describe(),
            "delta": f"{now.delta_ms} ms",
        }
    )
    click.echo()
    print_table([(each.name, each.address or "", each.verify_key.hex()) for each in now.validators])
    if epochs[1:]:
        click.echo()
        print_table(
            [
                (
                    f"epoch {epoch.epoch}",
                    f"from block {epoch.first_height}",
                    changing.difference(before, epoch),
                )
                for before, epoch in zip([None, *epochs], epochs, strict=False)
            ]
        )
    for change in status.changes if epochs else ():
        click.echo()
        print_fields(
            {"pending": changing.difference(epochs[-1], change), **changing.progress_of(change)}
        )


@validators.command()
@home_option
@changing.out_option
@click.option(
    "--add", multiple=True, metavar="CARD", type=click.Path(path_type=Path), help="Repeatable."
)
@click.option("--remove", multiple=True, metavar="NAME", help="Repeatable.")
@click.option("--ts", "t_s", type=int, help="Faults to tolerate in a timely network.")
@click.option("--ta", "t_a", type=int, help="Faults to tolerate under any delays.")
@delta_option(None)
@click.option(
    "--new-coin", is_flag=True, help="Deal new coin shares, even if nothing else is to change."
)
@changing.expires_option
def propose(home: Home, out: Path, add: tuple[Path, ...], **rest: Any) -> None:
    """Write the terms of a change. Nothing changes until they are approved."""
    committee, genesis = changes.current_committee(home), home.load_genesis()
    if not rest["new_coin"]:
        require_operators_choose(genesis)
    terms = changes.propose(committee, [changes.load_newcomer(p, genesis) for p in add], **rest)
    changing.publish_terms(home, committee, terms, out, "validators")


@validators.command()
@changing.terms_argument
@home_option
@changing.yes_option
def approve(file: Path, home: Home, yes: bool) -> None:
    """Read the terms in FILE, and have your running validator approve them."""
    changing.approve_terms(file, home, yes)


validators.add_command(changing.withdraw)
