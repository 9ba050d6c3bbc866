"""How commands print: results on stdout, progress on stderr, and users' text kept as text."""

import json
from collections.abc import Mapping, Sequence

import click

from ledger.util.text import printable


def note(message: str) -> None:
    """Say something that is not the command's result."""
    click.echo(printable(message), err=True)


def print_json(value: object) -> None:
    # Non-ASCII is escaped, so no control character reaches the terminal.
    click.echo(json.dumps(value, indent=2))


def print_fields(fields: Mapping[str, object]) -> None:
    """Print aligned `name  value` lines, leaving out what is None or empty."""
    print_table([(name, value) for name, value in fields.items() if value not in (None, "")])


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for *leading, last in cells:
        padded = [cell.ljust(width) for cell, width in zip(leading, widths, strict=False)]
        click.echo("  ".join([*padded, last]))


def readable(data: bytes) -> str:
    """Bytes as one line for a person: text where they are UTF-8, `\\xNN` where they are not."""
    return printable(data.decode(errors="backslashreplace"))
