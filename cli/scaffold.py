"""`ledger app`: starting an application of one's own."""

import shlex
from pathlib import Path

import click

from app.scaffold import create_application
from cli.description import describe
from cli.output import note
from ledger.util.text import printable


@click.group()
def app() -> None:
    """Write your own application, or look at a node's."""


app.add_command(describe)


@app.command()
@click.argument("name", type=click.Path(path_type=Path))
def new(name: Path) -> None:
    """Make the folder NAME, with a working application and its test."""
    scaffold = create_application(name)
    for file in (scaffold.application_file, scaffold.test_file):
        click.echo(printable(str(file)))
    for line in (
        "",
        "Test it (this needs `pip install pytest`), then run it, reloading on each save:",
        f"  cd {shlex.quote(str(name))}",
        "  pytest",
        f"  ledger dev {scaffold.application_file.name}",
        "and in another terminal:",
        """  ledger submit --type Claim '{"name": "home"}'""",
        "  ledger query /owner home --verify",
    ):
        note(line)
