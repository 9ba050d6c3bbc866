"""Lists the keys that queries of one path can read, a page at a time."""

from collections.abc import Sequence

from msgspec import Struct

from app.kit.invoker import Invoker
from app.kit.paths import require_known_path
from ledger.primitives.codes import Code, Refused
from ledger.primitives.state_key import state_key

#: A page ends with the item that takes it past this.
PAGE_BYTES = 1024 * 1024


class Scan(Struct, frozen=True):
    """`prefix` and `after` are in terms of a query's data, as the keys of the page are."""

    path: str
    prefix: bytes = b""
    after: bytes | None = None
    reverse: bool = False
    limit: int = 100
    prove: bool = False


class Item(Struct, frozen=True, array_like=True):
    key: bytes
    value: bytes
    proof: bytes | None = None


class Page(Struct, frozen=True):
    items: list[Item]
    has_more: bool


def read_page(invoker: Invoker, query_paths: Sequence[str] | None, scan: Scan) -> Page:
    """Raises `Refused` for a path that is computed or unknown."""
    if scan.path in invoker.answerers:
        log = f"{scan.path} computes its answers, so it has no keys to list"
        raise Refused(log, Code.UNKNOWN_QUERY)
    require_known_path(invoker.changes, query_paths, invoker.answerers, scan.path)
    store, stem = invoker.store, state_key(scan.path, b"") + b"/"
    start = None if scan.after is None else stem + scan.after
    items: list[Item] = []
    size_bytes = 0
    for key, value in invoker.changes.scan(stem + scan.prefix, start=start, reverse=scan.reverse):
        if key in (start, stem):  # no query reads the stem itself
            continue
        if len(items) == scan.limit or size_bytes >= PAGE_BYTES:
            return Page(items, has_more=True)
        proof = store.prove(key) if scan.prove else None
        items.append(Item(key.removeprefix(stem), value, proof))
        size_bytes += len(key) + len(value) + len(proof or b"")
    return Page(items, has_more=False)
