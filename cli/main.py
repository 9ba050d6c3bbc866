"""The root command, and how an error reaches the user."""

import click

from app.errors import ApplicationError
from cli.lazy_group import LazyGroup
from consensus.validators.thresholds import ThresholdError
from ledger.errors import LedgerError
from ledger.util.text import printable
from storage.errors import StoreError

_COMMANDS = {
    "dev": "cli.dev:dev",
    "testnet": "cli.testnet:testnet",
    "run": "cli.run:run",
    "status": "cli.chain:status",
    "block": "cli.chain:block",
    "tx": "cli.chain:tx",
    "search": "cli.search:search",
    "events": "cli.search:events",
    "query": "cli.chain:query",
    "scan": "cli.listing:scan",
    "submit": "cli.chain:submit",
    "evidence": "cli.chain:evidence",
    "kv": "cli.kv:kv",
    "wallet": "cli.wallet:wallet",
    "app": "cli.scaffold:app",
    "init": "cli.founding:init",
    "genesis": "cli.founding:genesis",
    "validators": "cli.validators:validators",
    "upgrade": "cli.upgrade:upgrade",
    "keys": "cli.keys:keys",
    "doctor": "cli.doctor:doctor",
    "join": "cli.maintenance:join",
    "backup": "cli.maintenance:backup",
    "verify": "cli.maintenance:verify",
    "replay": "cli.maintenance:replay",
    "simulate": "cli.simulate:simulate",
    "bench": "cli.bench:bench",
}


class _Root(LazyGroup):
    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly on it
        except (LedgerError, ApplicationError, StoreError, ThresholdError, OSError) as error:
            lines = map(printable, str(error).split("\n"))
            raise click.ClickException("\n".join(lines)) from error
        except MemoryError:
            raise click.ClickException("there is not enough memory") from None


@click.group(cls=_Root, places=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="ledger-node")
def ledger() -> None:
    """Run a ledger node, send it transactions and build applications on it."""
