"""Lengths of time as people write them: `500ms`, `0.5s`, `2 min`, `1m30s`."""

import re
from fractions import Fraction

from ledger.errors import LedgerError

_UNIT_MS = {
    name: length_ms
    for length_ms, names in {
        1: "ms msec millisecond milliseconds",
        1000: "s sec secs second seconds",
        60_000: "m min mins minute minutes",
        3_600_000: "h hr hour hours",
        86_400_000: "d day days",
    }.items()
    for name in names.split()
}
_NUMBER = r"[0-9]{1,12}(?:\.[0-9]{1,12})?|\.[0-9]{1,12}"
_TERM = rf"({_NUMBER})\s*([a-z]+)\s*"


class DurationError(LedgerError, ValueError):
    """The text is not a length of time."""


def parse_duration_ms(text: str) -> int:
    spelled = text.strip().lower()
    if spelled == "0":
        return 0
    if re.fullmatch(_NUMBER, spelled):
        raise DurationError(f"{text!r} needs a unit, as in {spelled}ms or {spelled}s")
    terms = re.findall(_TERM, spelled)
    if not re.fullmatch(f"(?:{_TERM})+", spelled) or any(unit not in _UNIT_MS for _, unit in terms):
        raise DurationError(f"{text!r} is not a duration; write it like 500ms, 0.5s, 2m or 1h")
    total_ms = sum(Fraction(number) * _UNIT_MS[unit] for number, unit in terms)
    if total_ms != int(total_ms):
        raise DurationError(f"{text!r} is not a whole number of milliseconds")
    return int(total_ms)
