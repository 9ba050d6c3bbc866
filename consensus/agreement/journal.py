"""The write-ahead log of this validator's messages in the open slot.

Each message is on disk before it is sent. The journal holds one message for each key, so a restart
cannot lead to a contradiction. Received messages are not kept: peers resend their journals on
reconnecting, and the honest validators' messages are enough to finish the slot.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar, cast

from consensus.chain.staging import StagedStore
from consensus.chain.store import JOURNAL, delete, height_key, put
from consensus.message import Key, Note, SlotMessage

Kind = TypeVar("Kind", bound=SlotMessage)


class Journal:
    def __init__(self, store: StagedStore) -> None:
        self._store = store
        self._entries: dict[Key, tuple[bytes, SlotMessage]] = {}
        self._sequence = 0

    def restore(self, decode: Callable[[bytes], SlotMessage]) -> None:
        for store_key, data in self._store.scan(JOURNAL):
            message = decode(data)
            self._entries[message.key] = (store_key, message)
            self._sequence = int.from_bytes(store_key[8:], "big") + 1

    def __contains__(self, key: Key) -> bool:
        return key in self._entries

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[SlotMessage]:
        return (message for _, message in self._entries.values())

    def get(self, kind: type[Kind], *place: int) -> Kind | None:
        """Return the entry of this kind, which must not be one that has an iteration."""
        entry = self._entries.get(Key(kind, 0, place))
        return cast("Kind", entry[1]) if entry else None

    def said(self) -> list[SlotMessage]:
        """Return the messages in the order in which they were sent, which peers rely on."""
        return [message for message in self if not isinstance(message, Note)]

    def record(self, message: SlotMessage) -> None:
        assert message.key not in self._entries
        store_key = height_key(message.slot) + self._sequence.to_bytes(8, "big")
        self._sequence += 1
        self._entries[message.key] = (store_key, message)
        self._store.stage(put(JOURNAL, store_key, message))

    def forget(self, is_obsolete: Callable[[SlotMessage], bool]) -> None:
        for key, (store_key, message) in list(self._entries.items()):
            if is_obsolete(message):
                del self._entries[key]
                self._store.defer(delete(JOURNAL, store_key))
