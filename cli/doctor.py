"""`ledger doctor`: what is wrong with a home, and how to fix it."""

from dataclasses import asdict

import click

from cli.home_passphrase import unlocking_home_option
from cli.output import print_json
from ledger.doctor.examine import examine
from ledger.home.folder import Home
from ledger.util.text import printable

_COLOURS = {"ok": "green", "warn": "yellow", "fail": "red", "skip": None}


@click.command()
@unlocking_home_option
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
def doctor(home: Home, as_json: bool) -> None:
    """Check a home: keys, permissions, genesis, peers, clock and disk."""
    findings = []
    for finding in examine(home):
        findings.append(finding)
        if not as_json:
            verdict = click.style(f"{finding.verdict:4}", fg=_COLOURS[finding.verdict])
            for line in finding.message.split("\n"):
                click.echo(f"{verdict}  {finding.check:11}  {printable(line)}")
    if as_json:
        print_json({"findings": [asdict(finding) for finding in findings]})
    if failed := dict.fromkeys(each.check for each in findings if each.verdict == "fail"):
        raise click.ClickException(f"failed checks: {', '.join(failed)}")
