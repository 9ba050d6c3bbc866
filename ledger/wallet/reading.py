"""What anyone can read about an account, with no key."""

from collections.abc import Iterator
from contextlib import suppress

from ledger.client.blocking import Client
from ledger.errors import RefusedError
from ledger.models import Receipt
from ledger.primitives.accounts import DeleteKey, SetKey, Transfer
from ledger.primitives.codes import Code
from ledger.primitives.envelope import Envelope
from ledger.wallet.errors import WalletError

_PAGE = 100
_MAX_DIGITS = 100


def read_number(client: Client, path: str, address: str, min_height: int = 0) -> tuple[int, int]:
    """Return an account's `/balance` or `/nonce`, and the height at which it was read."""
    try:
        answer = client.query(path, address, min_height=min_height)
    except RefusedError as error:
        if error.result_code != Code.UNKNOWN_QUERY:
            raise
        lacking = "has no tokens" if path == "/balance" else "takes no signed transactions"
        raise RefusedError(f"this chain {lacking}: {error}", error.result_code) from None
    digits = answer.value or b"0"
    if not digits.isdigit() or len(digits) > _MAX_DIGITS:
        raise WalletError(f"this chain's application does not answer {path} with a number")
    return int(digits), answer.height


def read_history(client: Client, address: str, limit: int) -> Iterator[Receipt]:
    """Yield what an account sent or was paid, newest first."""
    terms = (f"tx.sender={address}", f"transfer.to={address}")
    page: list[Receipt] = []
    while limit > 0:
        size = min(limit, _PAGE)
        page = client.search(*terms, after=page[-1] if page else None, descending=True, limit=size)
        yield from page
        limit = limit - size if len(page) == size else 0


def read_accounts_message(envelope: Envelope) -> Transfer | SetKey | DeleteKey | None:
    for kind in (Transfer, SetKey, DeleteKey):
        if envelope.type == kind.__name__:
            with suppress(ValueError):
                return kind.model_validate_json(envelope.body)
    return None
