"""`ledger validators`: who validates a chain, and changing that while it runs."""

import shlex
import time
from pathlib import Path
from typing import Any

import click

from cli.chain_options import delta_option
from cli.home_option import home_option
from cli.options import Target, duration_ms, pass_target
from cli.output import note, print_fields, print_json, print_table
from cli.receipts import as_json, moment
from consensus.chain.terms import Terms
from consensus.validators.committee import Committee
from consensus.validators.thresholds import Thresholds
from ledger.errors import LedgerError
from ledger.formats.terms_file import TermsFile
from ledger.home import control
from ledger.home.folder import Home
from ledger.maintenance import changes
from ledger.models import Epoch, PendingChange, as_datetime
from ledger.util.files import write_once

#: How long `approve` gives the node to reach a newcomer, before it says where the change stands.
_SETTLE_S = 1

_terms_argument = click.argument("file", type=click.Path(path_type=Path, dir_okay=False))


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
                    _difference(before, epoch),
                )
                for before, epoch in zip([None, *epochs], epochs, strict=False)
            ]
        )
    for change in status.changes if epochs else ():
        click.echo()
        print_fields({"pending": _difference(epochs[-1], change), **_progress(change)})


@validators.command()
@home_option
@click.option("--out", required=True, type=click.Path(path_type=Path), help="The file to write.")
@click.option(
    "--add", multiple=True, metavar="CARD", type=click.Path(path_type=Path), help="Repeatable."
)
@click.option("--remove", multiple=True, metavar="NAME", help="Repeatable.")
@click.option("--ts", "t_s", type=int, help="Faults to tolerate in a timely network.")
@click.option("--ta", "t_a", type=int, help="Faults to tolerate under any delays.")
@delta_option(None)
@click.option(
    "--expires",
    "lifetime_ms",
    metavar="DURATION",
    default="24h",
    show_default=True,
    callback=duration_ms,
    help="How long the terms can take effect.",
)
def propose(home: Home, out: Path, add: tuple[Path, ...], **rest: Any) -> None:
    """Write the terms of a change. Nothing changes until they are approved."""
    committee, genesis = changes.current_committee(home), home.load_genesis()
    terms = changes.propose(committee, [changes.load_newcomer(p, genesis) for p in add], **rest)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_once(out, TermsFile.of(terms).to_json())
    _print_terms(genesis.chain_id, committee, terms)
    note(f"Each operator runs: ledger validators approve {shlex.quote(str(out))} --home DIR")


@validators.command()
@_terms_argument
@home_option
@click.option("--yes", is_flag=True, help="Do not ask.")
def approve(file: Path, home: Home, yes: bool) -> None:
    """Read the terms in FILE, and have your running validator approve them."""
    try:
        _approve(file, home, yes)
    except LedgerError:
        if not changes.epoch_begun_by(file, home):  # or the others' approvals were enough
            raise
    if begun := changes.epoch_begun_by(file, home):
        click.echo(f"In effect: epoch {begun.epoch} began at block {begun.first_height}.")


def _approve(file: Path, home: Home, yes: bool) -> None:
    committee = changes.current_committee(home)
    terms = changes.load_terms(file, committee)
    control.ask_own_node(home, control.Inquire())
    _print_terms(home.load_genesis().chain_id, committee, terms)
    if not yes:
        click.confirm("Approve these terms?", abort=True, err=True)
    control.ask_own_node(home, control.Approve(terms))
    click.echo("\nApproved.")
    time.sleep(_SETTLE_S)
    if change := control.ask_own_node(home, control.Inquire()).change(terms.digest):
        print_fields(_progress(change))


@validators.command()
@_terms_argument
@home_option
def withdraw(file: Path, home: Home) -> None:
    """Take back your validator's approval of the terms in FILE, if it is not too late."""
    terms = changes.load_terms(file, changes.current_committee(home))
    control.ask_own_node(home, control.Withdraw(terms.digest))
    click.echo("Withdrawn.")


def _print_terms(chain_id: str, committee: Committee, terms: Terms) -> None:
    before, after = committee.thresholds, terms.thresholds
    delta = f"{committee.delta_ms} ms"
    print_fields(
        {
            "chain": f"{chain_id}, from epoch {committee.epoch} to {committee.epoch + 1}",
            "before": before.describe(),
            "after": after.describe(),
            "delta": delta
            if terms.delta_ms == committee.delta_ms
            else f"{terms.delta_ms} ms, not {delta}",
            "needs": f"the approval of {before.sync_quorum} of the {before.n} validators",
            "expires": moment(as_datetime(terms.expiry_ms)),
            "digest": terms.digest.hex(),
        }
    )
    old, new = [each.card for each in committee.members], list(terms.cards.values())
    fates = [("stays" if card in new else "leaves", card) for card in old]
    fates += [("joins", card) for card in new if card not in old]
    click.echo()
    print_table([(fate, card.name, card.address, card.verify_key.hex()) for fate, card in fates])
    if after.t_s < before.t_s or after.t_a < before.t_a:
        note("Warning: in some conditions the network will tolerate fewer faults than now.")
    if terms.delta_ms < committee.delta_ms:
        note("Warning: t_s faults are tolerated only while every message arrives within the new Δ.")


def _difference(before: Epoch | None, after: Epoch | PendingChange) -> str:
    old = {each.verify_key: each.name for each in before.validators} if before else {}
    new = {each.verify_key: each.name for each in after.validators}
    names = [f"+{name}" for key, name in new.items() if key not in old]
    names += [f"-{name}" for key, name in old.items() if key not in new]
    return " ".join([f"n={len(new)} t_s={after.t_s} t_a={after.t_a} Δ={after.delta_ms}ms", *names])


def _progress(change: PendingChange) -> dict[str, str]:
    return {
        "digest": change.digest.hex(),
        "approved": f"{', '.join(change.approved) or 'nobody'} ({change.approvals_needed} needed)",
        "ready": ", ".join(change.ready) or "nobody",
        "waiting for": change.waiting_for,
        "expires": moment(change.expires),
    }
