"""`ledger scan`, and the options and printing that `ledger kv list` shares with it."""

import os
from typing import Any

import click

from cli.options import TakesNegativeNumbers, Target, pass_target, with_options
from cli.output import note, print_json, readable
from cli.receipts import as_json
from ledger.models import MAX_SCAN_ITEMS

listing_options = with_options(
    click.argument("prefix", default=""),
    click.option("--after", metavar="KEY", help="Go on after this key."),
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
    target: Target, path: str, prefix: str, after: str | None, reverse: bool, limit: int
) -> None:
    """A key and its value make a line, with a tab between them."""
    last = None if after is None else os.fsencode(after)
    items = []
    with target.connect() as client:
        while limit:
            size = min(limit, MAX_SCAN_ITEMS)
            page = client.scan(path, os.fsencode(prefix), after=last, reverse=reverse, limit=size)
            if target.as_json:
                items += [each.model_dump(mode="json", exclude={"proof"}) for each in page.items]
            else:
                for each in page.items:
                    click.echo(f"{readable(each.key)}\t{readable(each.value)}")
            limit, last = limit - len(page.items) if page.next else 0, page.next
    if target.as_json:
        print_json({"items": items, "height": page.height, "next": as_json(page)["next"]})
    elif page.next:
        note(f"There are more: raise --limit, or go on --after {readable(page.next)}")
    elif not page.items:
        note(f"There are no such keys at height {page.height}.")
    if target.verifying:
        note("Each item is verified. That none is left out cannot be.")
