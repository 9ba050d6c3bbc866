"""Lists the keys that queries of one path can read, a page at a time."""

from msgspec import Struct

from app.interface import RawApplication
from app.kit.application import Application, kit_application, require_known_path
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


def read_page(application: RawApplication, scan: Scan) -> Page:
    """Raises `Refused`."""
    application = kit_application(application, "list its keys")
    _require_stored(application, scan.path)
    store, stem = application._invoker.store, state_key(scan.path, b"") + b"/"
    start = None if scan.after is None else stem + scan.after
    items: list[Item] = []
    size_bytes = 0
    for key, value in application.state.scan(stem + scan.prefix, start=start, reverse=scan.reverse):
        if key in (start, stem):  # no query reads the stem itself
            continue
        if len(items) == scan.limit or size_bytes >= PAGE_BYTES:
            return Page(items, has_more=True)
        proof = store.prove(key) if scan.prove else None
        items.append(Item(key.removeprefix(stem), value, proof))
        size_bytes += len(key) + len(value) + len(proof or b"")
    return Page(items, has_more=False)


def _require_stored(application: Application, path: str) -> None:
    if path in application._invoker.answerers:
        raise Refused(f"{path} computes its answers, so it has no keys to list", Code.UNKNOWN_QUERY)
    require_known_path(application, path)
