"""Commands that read any chain, or submit to it, whatever its application."""

import os
import re
import sys
from pathlib import Path

import click
import msgspec

from app.interface import MAX_TX_BYTES
from cli.dry_run import dry_run_option, report_dry_run
from cli.messages import read_message, resolve_names
from cli.options import FILE, TakesNegativeNumbers, Target, input_path, pass_target
from cli.output import note, print_fields, print_json, print_table, readable
from cli.receipts import (
    as_json,
    describe_tx,
    moment,
    outcome,
    print_receipt,
    report_submission,
    retry_advice,
    shortened,
    verified,
    wait_option,
)
from cli.unlock import default_signer, open_wallet, passphrase_option
from ledger.client.blocking import Client
from ledger.client.submission import Wait
from ledger.errors import LedgerError, RefusedError
from ledger.models import QueryAnswer, Receipt, Status
from ledger.primitives.envelope import NOT_SIGNED, EnvelopeError, read_tx, without_signature
from ledger.primitives.state_key import OTHER_PATHS_QUERY
from ledger.primitives.typos import suggestion
from ledger.util.text import parse_bytes

_PREVIEW_CHARACTERS = 200

raw_option = click.option("--raw", is_flag=True, help="Print the value's exact bytes.")


@click.command()
@pass_target
def status(target: Target) -> None:
    """Show where a node stands, and what it is waiting for."""
    with target.connect() as client:
        found = client.status()
    if target.as_json:
        print_json(as_json(found))
        return
    behind = f" of {found.network_height}" if found.network_height > found.height else ""
    print_fields(
        {
            "state": found.state.replace("_", " "),
            "waiting for" if found.ready else "reason": found.waiting_for,
            "node": f"{_who(found)} at {client.node}, version {found.version}",
            "chain": found.chain_id,
            "height": f"{found.height}{behind}, at {moment(found.block_time)}",
            "pruned": f"below {found.first_height}" if found.is_pruned else None,
            "app hash": found.app_hash.hex(),
            "validators": f"n={found.n}, t_s={found.t_s}, t_a={found.t_a}, Δ={found.delta_ms}ms",
            "epoch": f"{found.epoch}; see `ledger validators list`" if found.epoch else None,
            "protocol": found.protocol,
            "change": "; ".join(f"waiting for {each.waiting_for}" for each in found.changes),
            "peers": _peers(found),
            "mempool": f"{found.mempool_txs} pending, {found.mempool_bytes} bytes",
            "validator sets": found.validator_mismatch and found.validator_mismatch.describe(),
            "slowed": _slowed(found.slowed_origins),
            "evidence": "run `ledger evidence` to see it" if found.evidence_count else None,
            "verified": verified(target) and "the chain, thresholds, height and app hash",
        }
    )


def _slowed(names: list[str]) -> str | None:
    return f"{', '.join(names)}, as most transactions from there fail" if names else None


def _who(found: Status) -> str:
    if found.name and found.role not in (None, "validator"):
        return f"{found.name} ({found.role})"
    return found.name or ("a candidate" if found.role == "candidate" else "an observer")


def _peers(found: Status) -> str | None:
    if not found.peers:
        return None
    groups: dict[str, list[str]] = {}
    for peer in found.peers:
        if not peer.connected:
            groups.setdefault("flooding" if peer.flooding else "down", []).append(peer.name)
        elif peer.version != found.version:
            groups.setdefault(f"on {peer.version or 'an older release'}", []).append(peer.name)
    summary = f"{sum(peer.connected for peer in found.peers)} of {len(found.peers)} connected"
    return "; ".join([summary, *(f"{key}: {', '.join(names)}" for key, names in groups.items())])


def _height(text: str) -> int | None:
    if text.strip().lower() == "latest":
        return None
    if not re.fullmatch(r"\+?[0-9][0-9_]{0,30}", text.strip()):
        raise ValueError(f"{text!r} is not a whole number from 0 up, or `latest`")
    return int(text)


@click.command(cls=TakesNegativeNumbers)
@click.argument("height", type=_height, required=False)
@pass_target
def block(target: Target, height: int | None) -> None:
    """Show a block; the latest if no HEIGHT is given."""
    with target.connect() as client:
        found = client.block(height)
    if target.as_json:
        print_json(as_json(found))
        return
    print_fields(
        {
            "height": found.height,
            "hash": found.hash.hex(),
            "time": moment(found.time),
            "app hash": found.app_hash.hex(),
            "path": found.path,
            "transactions": found.tx_count,
            "verified": verified(target),
        }
    )
    for receipt, body in zip(found.receipts or [], found.txs, strict=False):
        click.echo()
        print_table([(receipt.hash.hex(), outcome(receipt))])
        print_table([("", shortened(describe_tx(body), _PREVIEW_CHARACTERS))])


@click.command()
@click.argument("tx_hash", metavar="HASH")
@pass_target
def tx(target: Target, tx_hash: str) -> None:
    """Show a transaction's receipt."""
    with target.connect() as client:
        print_receipt(target, client.receipt(tx_hash))


@click.command(cls=TakesNegativeNumbers)
@click.argument("path")
@click.argument("data", default="")
@raw_option
@pass_target
def query(target: Target, path: str, data: str, raw: bool) -> None:
    """Ask the application about its state, as in `ledger query /kv KEY`."""
    with target.connect() as client:
        answer = client.query(path, parse_bytes(data))
        print_value(target, answer, raw)
        if answer.value is None:
            note(f"There is no value at height {answer.height}.")
            if others := other_paths(client, path):
                hint = suggestion(path, others) or "."
                note(f"Nothing is stored under {path}{hint}")
                note(f"Paths in use: {', '.join(others)}")


def other_paths(client: Client, path: str) -> list[str]:
    """Empty if the path is in use, or the application cannot tell."""
    try:
        answer = client.query(OTHER_PATHS_QUERY, os.fsencode(path), verify=False)
        return msgspec.json.decode(answer.value or b"[]", type=list[str])
    except (LedgerError, msgspec.DecodeError):
        return []


def print_value(target: Target, answer: QueryAnswer, raw: bool) -> None:
    if target.as_json:
        text = None if answer.value is None else answer.value.decode(errors="backslashreplace")
        print_json({**as_json(answer), "text": text})
    elif answer.value is not None and raw:
        sys.stdout.buffer.write(answer.value)
    elif answer.value is not None:
        click.echo(readable(answer.value))
    if target.verifying:
        note(f"Verified against the certified header at height {answer.height}.")


@click.command()
@pass_target
def evidence(target: Target) -> None:
    """List the validators that a node caught signing conflicting messages."""
    with target.connect() as client:
        found = client.evidence()
    if target.as_json:
        print_json({"evidence": [as_json(each) for each in found]})
    elif found:
        rows = [(each.name, each.kind, each.slot) for each in found]
        print_table([("VALIDATOR", "SIGNED TWO", "SLOT"), *rows])
        note("--json gives both signed messages.")
    else:
        click.echo("This node holds no evidence against any validator.")
    if target.verifying:
        note("No header covers evidence, so this is not verified.")


@click.command(cls=TakesNegativeNumbers)
@click.argument("data", required=False)
@click.option("--file", type=FILE, help="Read DATA here, as bytes unless --type; - is stdin.")
@click.option("--type", "message_type", metavar="CLASS", help="Sign DATA, as this message's JSON.")
@click.option("--from", "signer", metavar="NAME", help="Who signs; on a testnet, treasury.")
@click.option("--again", is_flag=True, help="Sign anew, even after an unknown outcome.")
@passphrase_option
@wait_option
@dry_run_option
@pass_target
def submit(
    target: Target,
    data: str | None,
    file: Path | None,
    message_type: str | None,
    signer: str | None,
    again: bool,
    passphrase_file: Path | None,
    wait: Wait,
    dry_run: bool,
) -> None:
    """Send DATA to any application, as it is or as a signed message.

    \b
    ledger submit colour=green
    ledger submit --type Bid '{"amount": 5}' --from alice
    """
    if data is not None and file is not None:
        raise click.UsageError("give DATA or --file, not both")
    if message_type is None and (signer or again):
        raise click.UsageError("--from and --again are for a signed message, which needs --type")
    if message_type is None and data is None and file is None:
        raise click.UsageError("give the transaction as DATA or --file")
    with target.connect() as client:
        if message_type is None:
            tx = os.fsencode(data or "") if file is None else _read_tx(file)
            if not tx:
                raise LedgerError(f"{file or 'DATA'} is empty")
            if dry_run:
                report_dry_run(target, client.simulate(_unsendable(tx)))
            else:
                report_submission(target, lambda: _submit_raw(client, tx, wait))
            return
        message = resolve_names(target, client, read_message(message_type, data, file))
        wallet = open_wallet(target, signer or default_signer(target), passphrase_file)
        if dry_run:
            report_dry_run(target, wallet.simulate(client, message))
            return
        report_submission(
            target,
            lambda: wallet.send(client, message, wait=wait, again=again),
            retry_advice(again),
        )


def _submit_raw(client: Client, tx: bytes, wait: Wait) -> Receipt:
    try:
        return client.submit(tx, wait=wait)
    except RefusedError as error:
        if str(error).endswith(NOT_SIGNED):
            note("Sign a message with --type CLASS, or send a signed file by `wallet broadcast`.")
        raise


def _unsendable(tx: bytes) -> bytes:
    """A signed transaction loses its signature, so that the node cannot submit it."""
    try:
        read_tx(tx)
    except EnvelopeError:
        return tx
    return without_signature(tx)


def _read_tx(path: Path) -> bytes:
    with input_path(path).open("rb") as file:
        body = file.read(MAX_TX_BYTES + 1)
    if len(body) > MAX_TX_BYTES:
        raise LedgerError(f"{path} is over the limit of {MAX_TX_BYTES} bytes for a transaction")
    return body
