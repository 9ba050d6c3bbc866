"""A key-value store that anyone may write to. `/kv` reads a key."""

from typing import Any

from app.kit.application import Application, brief
from app.kit.values import readable
from ledger.primitives.codes import Refused
from ledger.primitives.kvstore import parse_tx

_PREFIX = b"kv/"


@brief
class KvStore(Application):
    name = "kvstore"
    query_paths = ("/kv",)

    def check(self, tx: bytes) -> None:
        parse_tx(tx)

    def execute(self, tx: bytes) -> None:
        key, value = parse_tx(tx)
        if value is None:
            self.state.delete(_PREFIX + key)
        else:
            self.state.set(_PREFIX + key, value)

    def describe_tx(self, tx: bytes) -> dict[str, Any] | None:
        try:
            key, value = parse_tx(tx)
        except Refused:
            return None
        if value is None:
            return {"type": "delete", "key": readable(key)}
        return {"type": "set", "key": readable(key), "value": readable(value)}
