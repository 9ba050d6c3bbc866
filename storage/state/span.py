"""Which keys a scan covers, and in which direction."""

from typing import NamedTuple, Self

from storage.database.tables import prefix_end


class Span(NamedTuple):
    """The keys with `low <= key < high`. By default, all of them."""

    low: bytes = b""
    high: bytes | None = None
    reverse: bool = False

    @classmethod
    def of(cls, prefix: bytes, start: bytes | None = None, reverse: bool = False) -> Self:
        """Return the span of the keys that begin with `prefix`, starting at `start` inclusive."""
        low, high = prefix, prefix_end(prefix)
        if start is not None and reverse:
            just_above = start + b"\0"
            high = min(just_above, high or just_above)
        elif start is not None:
            low = max(low, start)
        return cls(low, high, reverse)

    def holds(self, key: bytes) -> bool:
        return self.low <= key and (self.high is None or key < self.high)


EVERYTHING = Span()
