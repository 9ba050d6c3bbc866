"""`ledger search` and `ledger events`: finding transactions by their events, past and to come."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress

import click

from cli.options import Target, pass_target
from cli.output import note, print_json
from cli.receipts import as_json, describe_events, describe_tx, moment, outcome, shortened
from ledger.client.blocking import Client
from ledger.client.reader import has_event, position
from ledger.models import Receipt
from ledger.util.text import printable

_PAGE = 100
_LINE_CHARACTERS = 200


def _tags(_: click.Context, __: click.Parameter, tags: Sequence[str]) -> Sequence[str]:
    for tag in tags:
        if not re.match(r"[^=]+\.[^=]+=", tag):
            raise click.BadParameter(f"{tag!r} is not TYPE.KEY=VALUE, such as transfer.to=ADDRESS")
    return tags


def _place(_: click.Context, __: click.Parameter, text: str | None) -> Receipt | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"([0-9]{1,18}):([0-9]{1,6})", text.strip())):
        raise click.BadParameter("give a height and a position in that block, such as 12:0")
    return Receipt(hash=b"", status="committed", height=int(found[1]), index=int(found[2]))


@click.command()
@click.argument("tags", metavar="TYPE.KEY=VALUE...", nargs=-1, required=True, callback=_tags)
@click.option("--limit", type=click.IntRange(min=1), default=20, show_default=True)
@click.option("--after", metavar="HEIGHT:INDEX", callback=_place, help="Go on from this one.")
@click.option("--oldest-first", is_flag=True, help="Begin at the start of the chain.")
@pass_target
def search(
    target: Target, tags: Sequence[str], limit: int, after: Receipt | None, oldest_first: bool
) -> None:
    """List the transactions that emitted any of these events, newest first."""
    found: list[Receipt] = []
    with target.connect() as client:
        while (size := min(limit - len(found), _PAGE)) > 0:
            last = found[-1] if found else after
            page = client.search(*tags, after=last, descending=not oldest_first, limit=size)
            found += page
            if len(page) < size:
                _note_pruning(client)
                break
    if target.as_json:
        print_json({"results": [as_json(each) for each in found]})
    else:
        for receipt in found:
            _print_entry(receipt)
    if len(found) == limit:
        note("There may be more: add --after {}:{}".format(*position(found[-1])))
    elif not found:
        note("No transaction has such an event. A value must match whole, in the same case.")
        _note_wallet_names(target, tags)


def _note_wallet_names(target: Target, tags: Sequence[str]) -> None:
    """Nothing says which attributes hold addresses, so a name is searched for as text."""
    for attribute, _, value in (tag.partition("=") for tag in tags):
        if target.keyring.has(value):
            note(f"For the wallet {value}, write {attribute}={target.keyring.address(value)}")


def _note_pruning(client: Client) -> None:
    if (status := client.status()).is_pruned:
        first = status.first_height
        note(f"This node has pruned the blocks below {first}, so older ones are missing.")


@click.command()
@click.argument("tags", metavar="[TYPE.KEY=VALUE]...", nargs=-1, callback=_tags)
@click.option(
    "--from", "first", metavar="HEIGHT", type=click.IntRange(min=0), help="[default: the next]"
)
@pass_target
def events(target: Target, tags: Sequence[str], first: int | None) -> None:
    """Show transactions as they commit, until Ctrl-C: all, or those with any of these events.

    With --json, each is a receipt on a line of its own.
    """
    with suppress(KeyboardInterrupt), target.connect() as client:
        first = client.status().height + 1 if first is None else max(first, 1)
        note(f"Following from block {first}.")
        _note_wallet_names(target, tags)
        for block in client.events(first):
            for tx, receipt in zip(block.txs, block.receipts or [], strict=False):
                receipt.tx = tx
                if tags and not has_event(receipt, tags):
                    continue
                if target.as_json:
                    click.echo(json.dumps(as_json(receipt)))
                else:
                    _print_entry(receipt)


def _print_entry(receipt: Receipt) -> None:
    time = f"  {moment(receipt.time)}" if receipt.time else ""
    click.echo(f"{receipt.height}:{receipt.index}{time}  {receipt.hash.hex()}")
    what = describe_tx(receipt.tx or b"", receipt.decoded)
    for line in (what, outcome(receipt), *describe_events(receipt)):
        click.echo(f"  {printable(shortened(line, _LINE_CHARACTERS))}")
