"""What anyone can read about an account, with no key."""

from contextlib import suppress

from ledger.client.asynchronous import AsyncClient
from ledger.errors import RefusedError
from ledger.models import Receipt
from ledger.primitives.accounts import DeleteKey, SetKey, Transfer
from ledger.primitives.codes import Code
from ledger.primitives.envelope import Envelope
from ledger.wallet.errors import WalletError

_PAGE = 100
_MAX_DIGITS = 100


async def read_number(
    client: AsyncClient, path: str, address: str, min_height: int = 0
) -> tuple[int, int]:
    """Return an account's `/balance` or `/nonce`, and the height at which it was read."""
    try:
        answer = await client.query(path, address, min_height=min_height)
    except RefusedError as error:
        if error.result_code != Code.UNKNOWN_QUERY:
            raise
        lacking = "has no tokens" if path == "/balance" else "takes no signed transactions"
        raise RefusedError(f"this chain {lacking}: {error}", error.result_code) from None
    digits = answer.value or b"0"
    if not digits.isdigit() or len(digits) > _MAX_DIGITS:
        raise WalletError(f"this chain's application does not answer {path} with a number")
    return int(digits), answer.height


async def read_history(client: AsyncClient, address: str, limit: int) -> list[Receipt]:
    """What an account sent or was paid, newest first."""
    tags = (f"tx.sender={address}", f"transfer.to={address}")
    found: list[Receipt] = []
    while (size := min(limit - len(found), _PAGE)) > 0:
        last = found[-1] if found else None
        page = await client.search(*tags, after=last, descending=True, limit=size)
        found += page
        if len(page) < size:
            break
    return found


def read_accounts_message(envelope: Envelope) -> Transfer | SetKey | DeleteKey | None:
    for kind in (Transfer, SetKey, DeleteKey):
        if envelope.type == kind.__name__:
            with suppress(ValueError):
                return kind.model_validate_json(envelope.body)
    return None
