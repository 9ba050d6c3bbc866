"""What `ledger validators` and `ledger upgrade` share: writing, showing and approving terms."""

import shlex
import time
from pathlib import Path

import click

from cli.home_option import home_option
from cli.options import duration_ms
from cli.output import note, print_fields, print_table
from cli.receipts import moment
from consensus.chain.terms import Terms
from consensus.validators.committee import Committee
from ledger.errors import LedgerError
from ledger.formats.terms_file import TermsFile, keeps_committee, require_open_to_operators
from ledger.formats.versions import additions, versions_in
from ledger.home import control
from ledger.home.folder import Home
from ledger.maintenance import changes
from ledger.models import Epoch, PendingChange, as_datetime
from ledger.util.files import write_once

#: How long `approve` gives the node to reach a newcomer, before it says where the change stands.
_SETTLE_S = 1

terms_argument = click.argument("file", type=click.Path(path_type=Path, dir_okay=False))
yes_option = click.option("--yes", is_flag=True, help="Do not ask.")
out_option = click.option(
    "--out", required=True, type=click.Path(path_type=Path), help="The file to write."
)
expires_option = click.option(
    "--expires",
    "lifetime_ms",
    metavar="DURATION",
    default="24h",
    show_default=True,
    callback=duration_ms,
    help="How long the terms can take effect.",
)


def publish_terms(home: Home, committee: Committee, terms: Terms, out: Path, group: str) -> None:
    """Write the terms, and say how the commands of `group` approve them."""
    genesis = home.load_genesis()
    require_open_to_operators(genesis, committee, terms)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_once(out, TermsFile.of(terms).to_json())
    _print_terms(genesis.chain_id, committee, terms)
    note(f"Each operator runs: ledger {group} approve {shlex.quote(str(out))} --home DIR")


def approve_terms(file: Path, home: Home, yes: bool, *, only_upgrade: bool = False) -> None:
    try:
        committee = changes.current_committee(home)
        terms = changes.load_terms(file, committee)
        if only_upgrade and not keeps_committee(terms, committee):
            raise LedgerError(
                f"{file} changes the validators, the thresholds or Δ, so it is no upgrade; "
                "`ledger validators approve` takes such terms"
            )
        _approve(home, committee, terms, yes)
    except LedgerError:
        if not changes.epoch_begun_by(file, home):  # or the others' approvals were enough
            raise
    if begun := changes.epoch_begun_by(file, home):
        click.echo(f"In effect: epoch {begun.epoch} began at block {begun.first_height}.")


def _approve(home: Home, committee: Committee, terms: Terms, yes: bool) -> None:
    genesis = home.load_genesis()
    require_open_to_operators(genesis, committee, terms)
    control.ask_own_node(home, control.Inquire())
    _print_terms(genesis.chain_id, committee, terms)
    if not yes:
        click.confirm("Approve these terms?", abort=True, err=True)
    control.ask_own_node(home, control.Approve(terms))
    click.echo("\nApproved.")
    time.sleep(_SETTLE_S)
    if change := control.ask_own_node(home, control.Inquire()).change(terms.digest):
        print_fields(progress_of(change))


@click.command()
@terms_argument
@home_option
def withdraw(file: Path, home: Home) -> None:
    """Take back your validator's approval of the terms in FILE, if it is not too late."""
    terms = changes.load_terms(file, changes.current_committee(home))
    control.ask_own_node(home, control.Withdraw(terms.digest))
    click.echo("Withdrawn.")


def _print_terms(chain_id: str, committee: Committee, terms: Terms) -> None:
    before, after = committee.thresholds, terms.thresholds
    delta = f"{committee.delta_ms} ms"
    added = additions(committee.versions, terms.versions or committee.versions)
    print_fields(
        {
            "chain": f"{chain_id}, from epoch {committee.epoch} to {committee.epoch + 1}",
            "upgrades to": ", ".join(added) or None,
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
    if added:
        note("Warning: an upgrade cannot be undone, and older nodes and clients will stop at it.")
    if after.t_s < before.t_s or after.t_a < before.t_a:
        note("Warning: in some conditions the network will tolerate fewer faults than now.")
    if terms.delta_ms < committee.delta_ms:
        note("Warning: t_s faults are tolerated only while every message arrives within the new Δ.")


def difference(before: Epoch | None, after: Epoch | PendingChange) -> str:
    old = {each.verify_key: each.name for each in before.validators} if before else {}
    new = {each.verify_key: each.name for each in after.validators}
    names = [f"+{name}" for key, name in new.items() if key not in old]
    names += [f"-{name}" for key, name in old.items() if key not in new]
    shape = f"n={len(new)} t_s={after.t_s} t_a={after.t_a} Δ={after.delta_ms}ms"
    added = additions(versions_in(before), versions_in(after)) if before else []
    return ", ".join([" ".join([shape, *names]), *added])


def progress_of(change: PendingChange) -> dict[str, str]:
    return {
        "digest": change.digest.hex(),
        "approved": f"{', '.join(change.approved) or 'nobody'} ({change.approvals_needed} needed)",
        "ready": ", ".join(change.ready) or "nobody",
        "waiting for": change.waiting_for,
        "expires": moment(change.expires),
    }
