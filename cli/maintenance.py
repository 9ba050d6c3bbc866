"""`ledger join`, `backup`, `verify` and `replay`: work on a node's stored data."""

import subprocess
import sys
from pathlib import Path

import click

from cli.home_option import home_option
from cli.output import note
from cli.progress import progress_bar
from ledger.home.folder import Home
from ledger.maintenance import join as joining
from ledger.maintenance import replay as replaying
from ledger.maintenance.audit import audit
from ledger.maintenance.backup import back_up
from storage.database.postmortem import report_crashes
from storage.errors import ProcessIdTakenError


@click.command()
@home_option
@click.option(
    "--from",
    "urls",
    metavar="URL",
    multiple=True,
    help="The API of a node that takes snapshots; may be repeated. [default: the upstreams]",
)
def join(home: Home, urls: tuple[str, ...]) -> None:
    """Bring a stopped node up to date from a snapshot."""
    report_crashes()
    with progress_bar() as progress:
        header = joining.join(home, urls, progress)
    click.echo(
        f"Joined at height {header.height}, with certified app hash {header.app_hash.hex()}."
    )


@click.command()
@home_option
@click.argument("destination", type=click.Path(path_type=Path))
def backup(home: Home, destination: Path) -> None:
    """Copy a node, running or not, into the new folder DESTINATION."""
    report_crashes()
    try:
        made = back_up(home, destination)
    except ProcessIdTakenError:  # as in a sidecar container; a child has another id
        sys.exit(subprocess.run([sys.executable, *sys.orig_argv[1:]]).returncode)
    click.echo(f"Backed up to height {made.height}.")
    if not made.has_state:
        remedy = "a node replays it from the blocks"
        if made.is_pruned:
            remedy = "restored, it needs `ledger replay` or `ledger join` before it starts"
        note(f"The application's own store is not in the copy; {remedy}.")
    if home.keys_dir.exists():
        note("The copy holds this validator's secret keys. Restored, it starts with --recover.")


@click.command()
@home_option
def verify(home: Home) -> None:
    """Audit a stopped node's blocks, certificates, receipts and state."""
    report_crashes()
    with progress_bar() as progress:
        found = audit(home, progress)
    blocks = f"blocks {found.first_height} to {found.last_height}"
    click.echo(
        f"Sound: {blocks if found.first_height <= found.last_height else 'no blocks'}, "
        f"{found.certified_headers} certified headers"
        + ("." if found.state_height is None else f", the state at height {found.state_height}.")
    )


@click.command()
@home_option
@click.option(
    "--keep",
    metavar="HEADER",
    help="Of two certified results, the one to keep: its header, as the halted node names it.",
)
def replay(home: Home, keep: str | None) -> None:
    """Rebuild a stopped node's application state from its own blocks and snapshots."""
    report_crashes()
    with progress_bar() as progress:
        header = replaying.replay(home, progress, keep and keep.strip().lower())
    click.echo(f"Replayed to height {header.height}, with app hash {header.app_hash.hex()}.")
