"""Gathers a transaction's events, and holds it to the limits on them."""

import re
from collections.abc import Mapping

from app.interface import Event
from app.kit.limits import (
    MAX_EVENT_ATTRIBUTES,
    MAX_EVENT_BYTES_PER_TX,
    MAX_EVENT_NAME_CHARACTERS,
    MAX_EVENTS_PER_TX,
)
from app.kit.values import decimal, encodable
from ledger.primitives.codes import Code, Refused

# No `.` or `=`, so that a search term `type.key=value` reads in only one way.
_NAME = re.compile(f"[A-Za-z0-9_-]{{1,{MAX_EVENT_NAME_CHARACTERS}}}")


class EventBuffer:
    """The events of the transaction in progress."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self._size_bytes = 0
        self._settled: tuple[Event, ...] = ()

    def add(self, event_type: str, attributes: Mapping[str, str | int]) -> None:
        if len(self.events) >= MAX_EVENTS_PER_TX:
            raise _over_limit(f"a transaction may emit at most {MAX_EVENTS_PER_TX} events")
        if len(attributes) > MAX_EVENT_ATTRIBUTES:
            raise _over_limit(f"an event may have at most {MAX_EVENT_ATTRIBUTES} attributes")
        size_bytes = self._size_bytes + len(event_type)
        pairs = []
        for key, value in attributes.items():
            text = value if type(value) is str and value.isascii() else _attribute_text(key, value)
            size_bytes += len(key) + len(text.encode())
            pairs.append((_checked_name(key), text))
        if size_bytes > MAX_EVENT_BYTES_PER_TX:
            raise _over_limit(f"a transaction may emit at most {MAX_EVENT_BYTES_PER_TX} bytes")
        self.events.append(Event(_checked_name(event_type), tuple(pairs)))
        self._size_bytes = size_bytes

    def add_own(self, event: Event) -> None:
        """Add one of the kit's events, which needs no checking."""
        self.events.append(event)

    def settle(self) -> None:
        """Keep the events so far even if the transaction is refused."""
        self._settled = tuple(self.events)

    def undo(self) -> None:
        """Forget the events since `settle`, and the room that they took."""
        self.events[:] = self._settled
        self._size_bytes = 0

    def take(self, *, refused: bool) -> tuple[Event, ...]:
        """End the transaction, and return the events for its result."""
        events = self._settled if refused else tuple(self.events)
        self.events.clear()
        self._size_bytes = 0
        self._settled = ()
        return events


def _checked_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"{name!r} cannot name an event or attribute: use up to "
            f"{MAX_EVENT_NAME_CHARACTERS} ASCII letters, digits, _ and -"
        )
    return name if type(name) is str else encodable(name)


def _attribute_text(key: str, value: object) -> str:
    if isinstance(value, str):
        return encodable(value)
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        return decimal(value).decode()
    raise TypeError(f"event attribute {key} must be str, int or bool, not {type(value).__name__}")


def _over_limit(log: str) -> Refused:
    return Refused(log, Code.OVER_LIMIT)
