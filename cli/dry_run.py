"""`--dry-run`, on the commands that send."""

import click

from cli.options import Target
from cli.output import note, print_fields, print_json, readable
from cli.receipts import as_json, describe_events, outcome
from ledger.errors import LedgerError
from ledger.models import Simulation

dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Show the result, events and fee, and send nothing."
)


def report_dry_run(target: Target, simulation: Simulation) -> None:
    """The command fails if the transaction would."""
    if target.as_json:
        print_json(as_json(simulation))
    else:
        print_fields(
            {
                "result": outcome(simulation),
                "data": readable(simulation.data),
                "events": "; ".join(describe_events(simulation)),
                "gas used": simulation.gas_used,
                "fee": simulation.fee,
            }
        )
    unproved = " No proof covers it." if target.verifying else ""
    note(f"A dry run on the state at height {simulation.height}: nothing was sent.{unproved}")
    if simulation.code:
        raise LedgerError(f"the transaction would fail with code {simulation.code}")
