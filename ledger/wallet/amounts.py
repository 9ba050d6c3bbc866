"""Amounts as people type them. Whatever could be read in two ways is refused."""

import re

from ledger.primitives.accounts import MAX_AMOUNT
from ledger.wallet.errors import WalletError

_MAX_LENGTH = 64
_WHOLE = re.compile(r"\+?([0-9]+|[0-9]{1,3}(_[0-9]{3})+)")
_PROBLEMS = (
    (re.compile(r"[-\N{MINUS SIGN}\N{EN DASH}].*"), "is negative"),
    (
        re.compile(r"[1-9][0-9]{0,2}([.,'\s][0-9]{3})+"),
        "is ambiguous, since separators differ between countries: write 1000 or 1_000",
    ),
    (re.compile(r"[0-9_,.]*[.,][0-9]*|[0-9]+/[0-9]+"), "is fractional: tokens are whole numbers"),
    (re.compile(r"[0-9_]+"), "is ambiguous: put _ only between groups of three digits"),
)


def parse_amount(text: str) -> int:
    typed = text.strip()
    if len(typed) > _MAX_LENGTH:
        raise WalletError(f"the amount is too long: it has {len(typed)} characters")
    if _WHOLE.fullmatch(typed):
        if int(typed) == 0:
            raise WalletError("the amount is zero")
        if int(typed) > MAX_AMOUNT:
            raise WalletError(f"the amount is over the limit of {MAX_AMOUNT}")
        return int(typed)
    for pattern, problem in _PROBLEMS:
        if pattern.fullmatch(typed):
            raise WalletError(f"the amount {typed!r} {problem}")
    raise WalletError(f"the amount {typed!r} is not a whole number, such as 25 or 1_000")
