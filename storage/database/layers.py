"""Reads newer writes over older ones, as one ordered table."""

from collections.abc import Iterable, Iterator
from heapq import merge
from itertools import groupby
from operator import itemgetter
from typing import TypeVar

T = TypeVar("T")


def flatten(*layers: Iterable[tuple[bytes, T | None]], reverse: bool) -> Iterator[tuple[bytes, T]]:
    """Merge sorted layers, newest first. A key's newest value counts, and None hides it."""
    by_key = itemgetter(0)
    for key, versions in groupby(merge(*layers, key=by_key, reverse=reverse), by_key):
        _, value = next(versions)
        if value is not None:
            yield key, value
