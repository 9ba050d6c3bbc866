"""`ledger scan`, and the options and printing that `ledger kv list` shares with it."""

import shlex
from typing import Any

import click

from cli.options import TakesNegativeNumbers, Target, pass_target, with_options
from cli.output import note, print_json, readable
from ledger.models import MAX_SCAN_ITEMS
from ledger.util.text import parse_bytes, spell_bytes

listing_options = with_options(
    click.argument("prefix", default=""),
    click.option("--after", metavar="KEY", help=r"Go on after this key. In a key, \xNN is a byte."),
    click.option("--cursor", help="Go on from the `cursor` that --json printed."),
    click.option("--reverse", is_flag=True, help="Go from the last key to the first."),
    click.option("--limit", type=click.IntRange(min=1), default=100, show_default=True),
)


@click.command(cls=TakesNegativeNumbers)
@click.argument("path")
@listing_options
@pass_target
def scan(target: Target, path: str, **options: Any) -> None:
    """List the keys under PATH that begin with PREFIX, as in `ledger scan /balance`."""
    print_listing(target, path, **options)


def print_listing(
    target: Target,
    path: str,
    prefix: str,
    after: str | None,
    cursor: str | None,
    reverse: bool,
    limit: int,
) -> None:
    """Print a line for each key: the key as a command takes it, a tab, and the value."""
    last = None if after is None else parse_bytes(after)
    items = []
    with target.connect() as client:
        while limit:
            size = min(limit, MAX_SCAN_ITEMS)
            page = client.scan(
                path, parse_bytes(prefix), after=last, cursor=cursor, reverse=reverse, limit=size
            )
            if target.as_json:
                items += [each.model_dump(mode="json", exclude={"proof"}) for each in page.items]
            else:
                for each in page.items:
                    click.echo(f"{spell_bytes(each.key)}\t{readable(each.value)}")
            limit, last, cursor = limit - len(page.items) if page.next else 0, None, page.cursor
    if target.as_json:
        print_json(
            {"items": items, **page.model_dump(mode="json", include={"height", "next", "cursor"})}
        )
    elif page.next:
        key = shlex.quote(spell_bytes(page.next))
        note(f"There are more: raise --limit, or go on --after {key}")
    elif not page.items:
        note(f"There are no such keys at height {page.height}.")
    if target.verifying:
        note("Each item is verified. That none is left out cannot be.")
