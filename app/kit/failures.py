"""Tells an exception that every node will meet from one that only this machine has met.

The first kind becomes the transaction's result. The second must halt the node: as a result it
would set this node's state apart from the others'.
"""

import sys
from collections.abc import Callable, Iterator
from typing import TypeVar

from app.kit.limits import MAX_CALL_DEPTH
from storage.errors import StoreError

Result = TypeVar("Result")

#: The calls between the measurement and the author's code. Results depend on this number.
_OWN_CALLS = 3
_MACHINE_FAILURES = (MemoryError, OSError, StoreError, ImportError, SystemError, KeyboardInterrupt)


def halt_on_machine_failure(error: BaseException) -> None:
    """Raise `error`, or anything that led to it, if it is the machine's: a handler may wrap it."""
    if isinstance(error, _MACHINE_FAILURES):
        raise error
    for cause in _causes(error):
        # gzip and bz2 report bad input as an OSError with no errno. A handler may refuse that.
        is_bad_input = isinstance(cause, OSError) and cause.errno is None
        if isinstance(cause, _MACHINE_FAILURES) and not is_bad_input:
            raise cause


def _causes(error: BaseException) -> Iterator[BaseException]:
    seen: set[int] = set()
    unvisited: list[BaseException | None] = [error]
    while unvisited:
        cause = unvisited.pop()
        if cause is None or id(cause) in seen:
            continue
        seen.add(id(cause))
        yield cause
        unvisited += (cause.__cause__, cause.__context__)
        if isinstance(cause, BaseExceptionGroup):
            unvisited += cause.exceptions


def with_fixed_call_depth(run: Callable[[], Result]) -> Result:
    """Give `run` the same room to recurse, however deep the caller's own stack is.

    Otherwise input nested just deeply enough would succeed live and fail in a replay. This is no
    context manager, because on 3.11 entering one counts a call more until that code is warm.
    """
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit - _room_to_recurse() + MAX_CALL_DEPTH + _OWN_CALLS)
    try:
        return run()
    finally:
        sys.setrecursionlimit(limit)


def _room_to_recurse() -> int:
    # Measured, because calls through C count towards the limit without leaving a frame to count.
    try:
        return _room_to_recurse() + 1
    except RecursionError:
        return 0
