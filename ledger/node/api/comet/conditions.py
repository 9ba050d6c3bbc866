"""CometBFT's query language, as in `tm.event='Tx' AND tx.height > 5 AND app.key EXISTS`.

A query is conditions joined by AND. It is matched against attributes, which map `type.key` to
every value emitted under it; a condition holds if any of those values satisfies it.
"""

import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

from app.interface import Event
from ledger.errors import RequestError
from ledger.models import Receipt, TxEvent

BLOCK_HEIGHT = "block.height"
EVENT_KIND = "tm.event"
TX_HASH = "tx.hash"
TX_HEIGHT = "tx.height"

_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]+)?")
_CONDITION = re.compile(
    rf"""\s* (?P<name> \w[\w.-]* ) (?:
        \s+ (?P<exists> EXISTS )
        | (?P<on_text> \s*= | \s+CONTAINS ) \s* '(?P<text> [^']* )'
        | \s* (?P<on_number> [<>]=? | = ) \s* (?P<number> {_NUMBER.pattern} )
    ) \s* (?: (?P<more> AND\s ) | \Z )""",
    re.VERBOSE,
)
_COMPARISONS: dict[str, Callable[[Decimal, Decimal], bool]] = {
    "=": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}

Attributes = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Condition:
    name: str
    operator: str
    operand: str | Decimal = ""

    def holds(self, attributes: Attributes) -> bool:
        return any(map(self._accepts, attributes.get(self.name, ())))

    def _accepts(self, value: str) -> bool:
        if isinstance(self.operand, Decimal):
            number = _NUMBER.match(value)  # so that `5stake` counts as 5
            return bool(number and _COMPARISONS[self.operator](Decimal(number[0]), self.operand))
        if self.operator == "=":
            return value == self.operand
        return self.operator == "EXISTS" or self.operand in value


def parse_query(query: str) -> tuple[Condition, ...]:
    conditions = []
    position = 0
    while found := _CONDITION.match(query, position):
        conditions.append(_condition(found))
        if not found["more"]:
            return tuple(conditions)
        position = found.end()
    raise RequestError(
        f"failed to parse query at {query[position:]!r}: expected conditions joined by AND, each "
        "NAME = 'text', NAME CONTAINS 'text', NAME EXISTS, or NAME compared with a number"
    )


def _condition(found: re.Match[str]) -> Condition:
    name = found["name"]
    if found["exists"]:
        return Condition(name, "EXISTS")
    if found["on_number"]:
        return Condition(name, found["on_number"], Decimal(found["number"]))
    text = found["text"].upper() if name == TX_HASH else found["text"]
    return Condition(name, found["on_text"].strip(), text)


def matches(conditions: Sequence[Condition], attributes: Attributes) -> bool:
    return all(condition.holds(attributes) for condition in conditions)


def tx_attributes(receipt: Receipt) -> Attributes:
    return emitted_by(receipt.events or ()) | {
        EVENT_KIND: ["Tx"],
        TX_HASH: [receipt.hash.hex().upper()],
        TX_HEIGHT: [str(receipt.height)],
    }


def emitted_by(events: Iterable[Event | TxEvent]) -> dict[str, list[str]]:
    emitted: dict[str, list[str]] = {}
    for event in events:
        for key, value in event.attributes:
            emitted.setdefault(f"{event.type}.{key}", []).append(value)
    return emitted
