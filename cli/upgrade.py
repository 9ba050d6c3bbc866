"""`ledger upgrade`: moving a running chain to this release's protocol and rules."""

from pathlib import Path

import click

from cli import changing
from cli.home_option import home_option
from cli.options import Target, pass_target
from cli.output import print_fields, print_json
from cli.receipts import as_json
from ledger.formats.versions import LATEST_VERSIONS, additions, versions_in
from ledger.home.folder import Home
from ledger.maintenance import changes
from ledger.models import Status


@click.group()
def upgrade() -> None:
    """Move a running chain to this release's protocol and rules.

    First install this release on every node. Then anyone runs `propose`, and sends the file to the
    validators' operators. Once n - t_s of them have run `approve`, the upgrade happens by itself.
    """


@upgrade.command()
@home_option
@changing.out_option
@changing.expires_option
def propose(home: Home, out: Path, lifetime_ms: int) -> None:
    """Write the terms of an upgrade. Nothing changes until they are approved."""
    committee = changes.current_committee(home)
    terms = changes.propose_upgrade(committee, lifetime_ms)
    changing.publish_terms(home, committee, terms, out, "upgrade")


@upgrade.command()
@changing.terms_argument
@home_option
@changing.yes_option
def approve(file: Path, home: Home, yes: bool) -> None:
    """Read the upgrade in FILE, and have your running validator approve it."""
    changing.approve_terms(file, home, yes, only_upgrade=True)


upgrade.add_command(changing.withdraw)


@upgrade.command()
@pass_target
def status(target: Target) -> None:
    """Show what the chain runs, what an upgrade would add, and how far one has come."""
    with target.connect() as client:
        found = client.status()
    running = versions_in(found)
    available, too_old = additions(running, LATEST_VERSIONS), _too_old(found)
    pending = [each for each in found.changes if additions(running, versions_in(each))]
    if target.as_json:
        facts = found.model_dump(include={"epoch", "protocol", "rules", "app_version"})
        upgrades = list(map(as_json, pending))
        print_json(facts | {"available": available, "too_old": too_old, "changes": upgrades})
        return
    print_fields(
        {
            "chain": f"{found.chain_id}, in epoch {found.epoch}",
            "protocol": found.protocol,
            "rules": ", ".join(found.rules) or "none",
            "app version": found.app_version,
            "available": ", ".join(available) or "nothing: this release has no upgrade for it",
            "too old": ", ".join(too_old) or None,
            "not linked": ", ".join(p.name for p in found.peers if not p.connected) or None,
        }
    )
    for change in pending:
        click.echo()
        added = ", ".join(additions(running, versions_in(change)))
        print_fields({"pending": added, **changing.progress_of(change)})


def _too_old(found: Status) -> list[str]:
    """Name the validators that are known not to run this release's protocol."""
    has_no_versions = "protocol" not in found.model_fields_set  # as before release 0.3
    latest = LATEST_VERSIONS.protocol
    peers = [peer.name for peer in found.peers if (peer.latest_protocol or latest) < latest]
    return [found.name or "this node", *peers] if has_no_versions else peers
