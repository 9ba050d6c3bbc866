"""`ledger run`: one node, in the foreground."""

import os

import click

from cli.home_passphrase import unlocking_home_option
from cli.unlock import PASSPHRASE_VARIABLE
from ledger.home.folder import Home
from ledger.node.process import run_until_signalled


@click.command()
@unlocking_home_option
@click.option("--app", help="The application, in place of the one in config.toml.")
@click.option("--api-listen", metavar="HOST:PORT", help="Where to serve clients.")
@click.option("--peers-listen", metavar="HOST:PORT", help="Where to answer other validators.")
@click.option("--fast-path/--no-fast-path", default=None, help="Whether to try the fast path.")
@click.option("--log-level", type=click.Choice(["debug", "info", "warning", "error"]))
@click.option("--log-format", type=click.Choice(["text", "json"]))
@click.option(
    "--recover",
    is_flag=True,
    help="Rejoin safely after this validator's data was lost or restored from a backup.",
)
@click.option("--exit-with-stdin", is_flag=True, hidden=True)
def run(
    home: Home,
    app: str | None,
    api_listen: str | None,
    peers_listen: str | None,
    fast_path: bool | None,
    log_level: str | None,
    log_format: str | None,
    recover: bool,
    exit_with_stdin: bool,
) -> None:
    """Run a node until Ctrl-C or SIGTERM. SIGHUP reloads the API's certificate and token."""
    home.keys.unlock()
    os.environ.pop(PASSPHRASE_VARIABLE, None)  # the application's process has no use for it
    flags = {
        "app": app,
        "api.listen": api_listen,
        "peers.listen": peers_listen,
        "fast_path": fast_path,
        "log.level": log_level,
        "log.format": log_format,
    }
    run_until_signalled(
        home, lambda: home.load_config(flags), recover=recover, exit_with_stdin=exit_with_stdin
    )
