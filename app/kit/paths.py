"""Finds the query paths that lead somewhere, for someone whose query found nothing."""

from collections.abc import Iterable
from itertools import islice
from string import ascii_letters, digits

from app.kit.state import State
from app.kit.values import readable
from ledger.primitives.state_key import state_key

MAX_PATHS_OFFERED = 100
#: Sampled by initial, so that the many keys of one path do not hide all later paths.
_KEYS_PER_INITIAL = 1000


def other_paths(state: State, computed: Iterable[str], typed: bytes) -> list[str] | None:
    """Some paths that are in use, or None if the typed one is."""
    path, paths = readable(typed), set(computed)
    name = state_key(path, b"")
    if path in paths or name in state or next(state.scan(name + b"/"), None):
        return None
    for initial in ascii_letters + digits:
        for key, _ in islice(state.scan(initial), _KEYS_PER_INITIAL):
            paths.add("/" + readable(key.partition(b"/")[0]))
    return sorted(paths)[:MAX_PATHS_OFFERED]
