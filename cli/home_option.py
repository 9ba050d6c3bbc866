"""The `--home` option, which hands a command the node's `Home`."""

import click

from ledger.home.folder import Home

home_option = click.option(
    "--home",
    type=click.Path(file_okay=False),
    callback=lambda _context, _option, path: Home(path),
    envvar="LEDGER_HOME",
    required=True,
    help="The node's folder.",
)
