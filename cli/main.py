"""The root command. Subcommands load on demand, so that a short command starts quickly."""

from pkgutil import resolve_name

import click

from app.errors import ApplicationError
from cli.output import printable
from consensus.validators.thresholds import ThresholdError
from ledger.errors import LedgerError
from storage.errors import StoreError

_COMMANDS = {
    "testnet": "cli.testnet:testnet",
    "run": "cli.run:run",
    "status": "cli.chain:status",
    "block": "cli.chain:block",
    "tx": "cli.chain:tx",
    "query": "cli.chain:query",
    "submit": "cli.chain:submit",
    "evidence": "cli.chain:evidence",
    "kv": "cli.kv:kv",
    "wallet": "cli.wallet:wallet",
    "app": "cli.scaffold:app",
    "init": "cli.founding:init",
    "genesis": "cli.founding:genesis",
    "doctor": "cli.doctor:doctor",
    "join": "cli.maintenance:join",
    "backup": "cli.maintenance:backup",
    "verify": "cli.maintenance:verify",
    "replay": "cli.maintenance:replay",
    "simulate": "cli.simulate:simulate",
    "bench": "cli.bench:bench",
}


class _Root(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return resolve_name(_COMMANDS[cmd_name]) if cmd_name in _COMMANDS else None

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly on it
        except (LedgerError, ApplicationError, StoreError, ThresholdError, OSError) as error:
            lines = map(printable, str(error).split("\n"))
            raise click.ClickException("\n".join(lines)) from error


@click.group(cls=_Root)
@click.version_option(package_name="ledger-node")
def ledger() -> None:
    """Run a ledger node, send it transactions and build applications on it."""
