"""Shows transactions and receipts, and reports how a submission ended."""

import json
from collections.abc import Callable
from datetime import datetime
from typing import Any

import click

from cli.options import Target
from cli.output import note, print_fields, print_json, readable
from ledger.client.errors import FailedError, OutcomeUnknownError, VerificationError
from ledger.models import Model, Receipt, Simulation
from ledger.primitives.accounts import DeleteKey, SetKey, Transfer
from ledger.primitives.envelope import Envelope, EnvelopeError, read_tx
from ledger.util.text import printable, spell_bytes
from ledger.wallet.reading import read_accounts_message

wait_option = click.option(
    "--no-wait",
    "wait",
    is_flag=True,
    callback=lambda _, __, no_wait: "accepted" if no_wait else "committed",
    help="Return once the validators have stored it, before it is in a block.",
)


class UnknownOutcome(click.ClickException):
    """With a status of its own, so that a script can tell it from a failure."""

    exit_code = 3


def as_json(body: Model) -> dict[str, Any]:
    """The fields that the HTTP API gave."""
    return body.model_dump(mode="json", exclude_unset=True)


def report_submission(target: Target, submit: Callable[[], Receipt], advice: str = "") -> Receipt:
    """`advice` says what to do when the outcome is unknown."""
    try:
        receipt = submit()
    except KeyboardInterrupt:
        raise UnknownOutcome(f"interrupted, so the outcome is unknown\n{advice}".strip()) from None
    except FailedError as error:
        # The error gives the reason. A program finds it in the JSON too.
        without_reason = error.receipt.model_copy(update={"log": None})
        print_receipt(target, error.receipt if target.as_json else without_reason)
        raise
    except VerificationError as error:
        unknown = "The transaction may have been sent: ask another node."
        raise VerificationError(f"{error}\n{unknown} {advice}".strip()) from None
    except OutcomeUnknownError as error:
        tx_hash = error.hashes[0].hex()
        if target.as_json:
            print_json({"hash": tx_hash, "status": "unknown"})
        node = f" --node {target.urls[0]}" if target.urls else ""
        lookup = f"It may still commit. Look it up: ledger tx {tx_hash}{node}"
        raise UnknownOutcome(f"{printable(str(error))}\n{lookup}\n{advice}".strip()) from None
    if receipt.duplicate:
        note("This transaction was sent before: here is its receipt, and it has no second effect.")
    print_receipt(target, receipt)
    return receipt


def retry_advice(again: bool) -> str:
    command = "this command without --again" if again else "this command again"
    return f"It is safe to run {command}: that finishes this transaction and cannot pay twice."


def print_receipt(target: Target, receipt: Receipt) -> None:
    if target.as_json:
        print_json(as_json(receipt))
        return
    print_fields(
        {
            "hash": receipt.hash.hex(),
            "status": receipt.status,
            "height": receipt.height,
            "time": receipt.time and moment(receipt.time),
            "result": None if receipt.code is None else outcome(receipt),
            "data": readable(receipt.data or b""),
            "events": "; ".join(describe_events(receipt)),
            "gas used": receipt.gas_used,
            "replaced by": receipt.replaced_by and receipt.replaced_by.hex(),
            "tx": None if receipt.tx is None else describe_tx(receipt.tx, receipt.decoded),
            "verified": verified(target) if receipt.status == "committed" else None,
        }
    )


def verified(target: Target) -> str | None:
    return "against a certified header" if target.verifying else None


def outcome(receipt: Receipt | Simulation) -> str:
    verdict = f"failed (code {receipt.code})" if receipt.code else "ok"
    return f"{verdict}: {receipt.log}" if receipt.log else verdict


def describe_events(receipt: Receipt | Simulation) -> list[str]:
    return [
        " ".join([event.type, *(f"{key}={value}" for key, value in event.attributes)])
        for event in receipt.events or []
    ]


def describe_tx(tx: bytes, decoded: object = None) -> str:
    """A signed transaction is read from its own bytes, which a proof covers."""
    try:
        envelope = read_tx(tx)
    except EnvelopeError:
        return readable(tx) if decoded is None else json.dumps(decoded, ensure_ascii=False)
    return f"{describe_message(envelope)} (from {envelope.sender}, nonce {envelope.nonce})"


def describe_message(envelope: Envelope) -> str:
    match read_accounts_message(envelope):
        case Transfer(to=to, amount=amount):
            return f"pay {amount} to {to}"
        case SetKey(key=key, value=value):
            return f"set {spell_bytes(key)} = {readable(value)}"
        case DeleteKey(key=key):
            return f"delete {spell_bytes(key)}"
    return f"{envelope.type} {readable(envelope.body)}"


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def moment(time: datetime) -> str:
    return time.isoformat(sep=" ", timespec="seconds")
