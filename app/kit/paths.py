"""Finds the query paths that lead somewhere."""

from collections.abc import Collection, Iterable

from app.kit.state import State
from app.kit.values import readable
from ledger.primitives.codes import Code, Refused
from ledger.primitives.state_key import state_key
from ledger.primitives.typos import suggestion

MAX_PATHS_OFFERED = 100
#: Keys that are not text belong to no path, and the search gives up after so many.
_MAX_SEEKS = 1000


def require_known_path(
    state: State, allowed: Collection[str] | None, computed: Iterable[str], path: str
) -> None:
    """Refuse a path that the application's `query_paths` leaves out."""
    if allowed is not None and path not in allowed:
        known, typed = sorted({*allowed, *computed}), path[:100]
        log = f"unknown query path {typed!a}; use one of {', '.join(known)}"
        is_path = typed.isascii() and typed.startswith("/")
        if is_path and next(state.scan(f"{typed[1:]}/"), None):
            log += ". Keys are stored under it, but the class's query_paths leaves it out"
        else:
            log += suggestion(typed, known)
        raise Refused(log, Code.UNKNOWN_QUERY)


def other_paths(state: State, computed: Iterable[str], typed: bytes) -> list[str] | None:
    """For someone whose query found nothing: the paths in use, or None if the typed one is."""
    path, paths = readable(typed), set(computed)
    name = state_key(path, b"")
    if path in paths or name in state or next(state.scan(name + b"/"), None):
        return None
    return sorted(paths | stored_paths(state))[:MAX_PATHS_OFFERED]


def stored_paths(state: State) -> set[str]:
    """The first few. It leaps over each path's keys, so their number costs nothing."""
    paths: set[str] = set()
    start = b"0"  # the first digit or letter
    for _ in range(_MAX_SEEKS):
        key, _value = next(state.scan(start=start), (b"", b""))
        if not key or len(paths) == MAX_PATHS_OFFERED:
            break
        name, slash, _rest = key.partition(b"/")
        if readable(name).encode() == name and name.decode().isprintable():
            paths.add(f"/{name.decode()}")
        start = name + (b"0" if slash else b"\0")  # "0" follows "/"
    return paths
