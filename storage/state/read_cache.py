"""The committed values of keys that were read lately, such as busy accounts' balances and nonces.

Only a read adds a key, so a block of blind writes costs it nothing.
"""

from collections.abc import Callable, Mapping

#: The size of each of two generations. A key stays cached if it is read once per generation.
MAX_CACHED_KEYS = 25_000
MAX_CACHED_ENTRY_BYTES = 256


class ReadCache:
    def __init__(self, read: Callable[[bytes], bytes | None]) -> None:
        self._read = read
        self._recent: dict[bytes, bytes | None] = {}
        self._older: dict[bytes, bytes | None] = {}

    def get(self, key: bytes) -> bytes | None:
        if key in self._recent:
            return self._recent[key]
        value = self._older.pop(key) if key in self._older else self._read(key)
        if _fits(key, value):
            if len(self._recent) >= MAX_CACHED_KEYS:
                self._older, self._recent = self._recent, {}
            self._recent[key] = value
        return value

    def commit(self, changes: Mapping[bytes, bytes | None]) -> None:
        for generation in (self._recent, self._older):
            for key in generation.keys() & changes.keys():
                if _fits(key, value := changes[key]):
                    generation[key] = value
                else:
                    del generation[key]


def _fits(key: bytes, value: bytes | None) -> bool:
    return len(key) + len(value or b"") <= MAX_CACHED_ENTRY_BYTES
