"""`ledger wallet`: keys, balances and transfers."""

import time
from contextlib import suppress
from pathlib import Path

import click

from cli.chain import other_paths
from cli.dry_run import dry_run_option, report_dry_run
from cli.messages import read_message, resolve_names, warn_of_names
from cli.options import (
    FILE,
    TakesNegativeNumbers,
    Target,
    duration_ms,
    input_path,
    pass_target,
)
from cli.output import note, print_fields, print_json, print_table
from cli.receipts import (
    describe_message,
    describe_tx,
    moment,
    outcome,
    report_submission,
    retry_advice,
    shortened,
    verified,
    wait_option,
)
from cli.unlock import open_wallet, passphrase_option, read_passphrase, read_phrase
from ledger.client.blocking import Client, run_on
from ledger.client.submission import Wait
from ledger.errors import LedgerError
from ledger.models import Receipt
from ledger.primitives.accounts import Transfer
from ledger.primitives.envelope import EnvelopeError, RawMessage, read_tx, without_signature
from ledger.wallet.amounts import parse_amount
from ledger.wallet.files import create_file, file_text
from ledger.wallet.keyfile import KeyFile
from ledger.wallet.phrase import clean_phrase
from ledger.wallet.reading import read_accounts_message, read_history, read_number
from ledger.wallet.signed_file import SignedFile, read_signed_file
from ledger.wallet.wallet import Wallet

_HISTORY_CHARACTERS = 100


@click.group()
def wallet() -> None:
    """Keep keys, and send tokens."""


@wallet.command()
@click.argument("name")
@passphrase_option
@pass_target
def new(target: Target, name: str, passphrase_file: Path | None) -> None:
    """Make a wallet, and show its recovery phrase once."""
    directory = target.keyring.directory_for_new(name)
    passphrase = read_passphrase(passphrase_file, "Choose a passphrase", confirm=True)
    made, phrase = Wallet.new(name, passphrase=passphrase, directory=directory)
    _print_wallet(target, made, phrase=phrase)
    note("Write the phrase down: it is not shown again, and whoever has it can spend the funds.")


@wallet.command()
@click.argument("name")
@click.option("--phrase-file", type=FILE, help="The recovery phrase. [default: a prompt, or stdin]")
@passphrase_option
@pass_target
def restore(
    target: Target, name: str, phrase_file: Path | None, passphrase_file: Path | None
) -> None:
    """Make a wallet from its recovery phrase."""
    directory = target.keyring.directory_for_new(name)
    phrase = clean_phrase(read_phrase(phrase_file))
    passphrase = read_passphrase(passphrase_file, "Choose a passphrase", confirm=True)
    _print_wallet(target, Wallet.restore(name, phrase, passphrase=passphrase, directory=directory))


def _print_wallet(target: Target, made: Wallet, **more: str) -> None:
    fields = {"name": made.name, "address": made.address, "file": str(made.path), **more}
    (print_json if target.as_json else print_fields)(fields)


@wallet.command("list")
@pass_target
def list_wallets(target: Target) -> None:
    """List the wallets and their addresses."""
    found, problems = [], []
    for path in target.keyring.paths():
        try:
            found.append(KeyFile.read(path))
        except LedgerError as error:
            problems.append(str(error))
    if target.as_json:
        print_json({"wallets": [_key_file_json(each) for each in found]})
    elif found:
        kinds = {True: "encrypted", False: "test wallet, no passphrase"}
        print_table([(each.name, each.address, kinds[each.encrypted]) for each in found])
    else:
        places = " or ".join(map(str, target.keyring.directories))
        note(f"There are no wallets in {places}. Make one with `ledger wallet new NAME`.")
    if problems:
        raise LedgerError("\n".join(problems))


def _key_file_json(key_file: KeyFile) -> dict[str, object]:
    return {
        "name": key_file.name,
        "address": key_file.address,
        "encrypted": key_file.encrypted,
        "file": str(key_file.path),
    }


@wallet.command()
@click.argument("account", metavar="NAME_OR_ADDRESS")
@pass_target
def balance(target: Target, account: str) -> None:
    """Show an account's balance and next nonce."""
    address = target.keyring.address(account)
    with target.connect() as client:
        tokens, height = _number(client, "/balance", address)
        if not tokens:
            _explain_zero(client)
        nonce, _ = _number(client, "/nonce", address)
        chain_id = client.chain().id
    fields = {"balance": tokens, "address": address, "nonce": nonce, "height": height}
    if target.as_json:
        print_json({**fields, "chain_id": chain_id})
    else:
        print_fields({**fields, "chain": chain_id, "verified": verified(target)})


def _number(client: Client, path: str, address: str) -> tuple[int, int]:
    return run_on(client, lambda inner: read_number(inner, path, address))


def _explain_zero(client: Client) -> None:
    if other_paths(client, "/balance"):
        raise LedgerError("this chain has no tokens: its application stores nothing under /balance")
    with suppress(LedgerError):
        if client.query("/supply", verify=False).value == b"0":
            note("Nobody has tokens on this chain: its genesis funds no account.")


@wallet.command(cls=TakesNegativeNumbers)
@click.argument("to")
@click.argument("amount")
@click.option("--from", "signer", metavar="NAME", required=True, help="The wallet that pays.")
@passphrase_option
@wait_option
@click.option("--again", is_flag=True, help="Pay anew, even after an unknown outcome.")
@dry_run_option
@pass_target
def send(
    target: Target,
    to: str,
    amount: str,
    signer: str,
    passphrase_file: Path | None,
    wait: Wait,
    again: bool,
    dry_run: bool,
) -> None:
    """Pay AMOUNT to TO, and print the receipt.

    TO is a wallet's name or an address. If the same payment ended with an unknown outcome, this
    finishes it and does not pay twice.
    """
    transfer = Transfer(amount=parse_amount(amount), to=target.keyring.address(to))
    with target.connect() as client:
        payer = open_wallet(target, signer, passphrase_file)
        if dry_run:
            report_dry_run(target, payer.simulate(client, transfer))
            return
        receipt = report_submission(
            target,
            lambda: payer.send(client, transfer, wait=wait, again=again),
            retry_advice(again),
        )
    if receipt.duplicate:
        note("If you meant a second payment, run this once more.")


@wallet.command()
@click.argument("account", metavar="NAME_OR_ADDRESS")
@click.option("--limit", type=click.IntRange(min=1), default=20, show_default=True)
@pass_target
def history(target: Target, account: str, limit: int) -> None:
    """List what an account sent or was paid, newest first."""
    address = target.keyring.address(account)
    with target.connect() as client:
        entries = run_on(client, lambda inner: read_history(inner, address, limit))
        status = client.status()
    if target.as_json:
        print_json({"address": address, "transactions": [_history_json(each) for each in entries]})
    elif entries:
        rows = [_history_row(each, address) for each in entries]
        print_table([("HEIGHT", "TIME", "WHAT", "HASH", "RESULT"), *rows])
    else:
        note(f"{address} has no transactions.")
    if len(entries) == limit:
        note(f"These are the latest {limit}; --limit shows more.")
    elif status.is_pruned:
        first = status.first_height
        note(f"This node has pruned the blocks below {first}, so older ones are missing.")


def _history_json(receipt: Receipt) -> dict[str, object]:
    fields = receipt.model_dump(mode="json", include={"hash", "height", "time", "code", "log"})
    with suppress(EnvelopeError):
        envelope = read_tx(receipt.tx or b"")
        fields |= {"type": envelope.type, "from": envelope.sender, "nonce": envelope.nonce}
        if message := read_accounts_message(envelope):
            fields |= message.model_dump(mode="json")
    return fields


def _history_row(receipt: Receipt, address: str) -> tuple[object, ...]:
    what = "unsigned"
    with suppress(EnvelopeError):
        envelope = read_tx(receipt.tx or b"")
        message = read_accounts_message(envelope)
        if isinstance(message, Transfer) and envelope.sender != address:
            what = f"get {message.amount} from {envelope.sender}"
        else:
            what = shortened(describe_message(envelope), _HISTORY_CHARACTERS)
    time = moment(receipt.time) if receipt.time else ""
    return receipt.height, time, what, receipt.hash.hex(), outcome(receipt)


@wallet.command(cls=TakesNegativeNumbers)
@click.argument("to", metavar="TO|DATA", required=False)
@click.argument("amount", required=False)
@click.option("--from", "signer", metavar="NAME", required=True, help="The wallet that signs.")
@click.option("--type", "message_type", metavar="CLASS", help="Sign DATA, as this message's JSON.")
@click.option("--file", type=FILE, help="Read DATA here; - is stdin.")
@passphrase_option
@click.option("--chain-id", help="The chain. [default: the genesis's or the node's]")
@click.option("--nonce", type=click.IntRange(min=0), help="[default: the next, by the node]")
@click.option("--expires", metavar="DURATION", callback=duration_ms, help="Valid for so long.")
@click.option("--out", type=FILE, help="Write to this new file. [default: stdout]")
@pass_target
def sign(
    target: Target,
    to: str | None,
    amount: str | None,
    signer: str,
    message_type: str | None,
    file: Path | None,
    passphrase_file: Path | None,
    chain_id: str | None,
    nonce: int | None,
    expires: int | None,
    out: Path | None,
) -> None:
    """Sign a payment or any other message, for a later `broadcast`.

    With --chain-id and --nonce, it needs no network.

    \b
    ledger wallet sign alice 25 --from cold
    ledger wallet sign --type Bid '{"amount": 5}' --from cold
    """
    message: Transfer | RawMessage
    if message_type is None and to and amount and not file:
        message = Transfer(amount=parse_amount(amount), to=target.keyring.address(to))
    elif message_type and not amount and not (to and file):
        message = read_message(message_type, to, file)
    else:
        raise click.UsageError("give TO and AMOUNT, or else --type with DATA or --file")
    if chain_id is None or nonce is None:
        chain_id, nonce = _ask_node(target, target.keyring.find(signer).address, chain_id, nonce)
        if isinstance(message, RawMessage):
            with target.connect() as client:
                message = resolve_names(target, client, message)
    elif isinstance(message, RawMessage):
        warn_of_names(target, message)
    expires_ms = expires and time.time_ns() // 1_000_000 + expires
    payer = open_wallet(target, signer, passphrase_file)
    signed = SignedFile(payer.sign(message, chain_id=chain_id, nonce=nonce, expires_ms=expires_ms))
    if out is None or out == Path("-"):
        click.echo(file_text(signed), nl=False)
    else:
        create_file(out, signed)
    note(f"Signed for the chain {chain_id}: {describe_tx(signed.tx)}")
    note("Nothing was sent. The wallet's next transaction takes this nonce, so broadcast first.")


def _ask_node(
    target: Target, address: str, chain_id: str | None, nonce: int | None
) -> tuple[str, int]:
    try:
        with target.connect() as client:
            actual = client.chain().id
            if chain_id not in (None, actual):
                raise LedgerError(f"the node is on the chain {actual}, not {chain_id}")
            return actual, _number(client, "/nonce", address)[0] if nonce is None else nonce
    except LedgerError as error:
        raise LedgerError(f"{error}\nTo sign offline, give --chain-id and --nonce.") from None


@wallet.command()
@click.argument("file", type=FILE)
@wait_option
@dry_run_option
@pass_target
def broadcast(target: Target, file: Path, wait: Wait, dry_run: bool) -> None:
    """Send the transaction that `sign` wrote to FILE. Doing so twice pays once."""
    tx = read_signed_file(input_path(file))
    note(f"{'Trying' if dry_run else 'Sending'} {describe_tx(tx)}")
    with target.connect() as client:
        if dry_run:
            report_dry_run(target, client.simulate(without_signature(tx)))
            return
        report_submission(target, lambda: client.submit(tx, wait=wait), retry_advice(again=False))
