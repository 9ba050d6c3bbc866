"""The message of a type that takes longest to decode: as many parts as its lane has room for."""

from bisect import bisect_left
from functools import cache

from msgspec import inspect

from consensus import wire
from tests.fuzz.oddities import type_info

#: Left free, so that a flood can put larger numbers in.
SPARE_BYTES = 64
_BYTES_PER_ITEM = 8
_MOST_ITEMS = 2**18


@cache
def largest(kind):
    def is_too_large(items):
        size = len(wire.encode(filled(kind, items)))
        return size + SPARE_BYTES > wire.MAX_MESSAGE_BYTES[kind.lane]

    items = 1
    while items < _MOST_ITEMS and not is_too_large(2 * items):
        items *= 2
    return filled(kind, items + bisect_left(range(items + 1, 2 * items), True, key=is_too_large))


def filled(kind, items=_MOST_ITEMS):
    """A record in which each list has so many items, or as many as its type allows."""
    return _fill(type_info(kind), items)


def _fill(info, items):
    match info:
        case inspect.StructType():
            return info.cls(**{each.name: _fill(each.type, items) for each in info.fields})
        case inspect.UnionType():
            structs = (each for each in info.types if isinstance(each, inspect.StructType))
            return _fill(next(structs, info.types[0]), items)
        case inspect.VarTupleType():
            return (_fill(info.item_type, items),) * min(items, info.max_length)
        case inspect.FrozenSetType():
            return frozenset((False, True))
        case inspect.BytesType():
            return bytes(max(info.min_length or 0, min(items * _BYTES_PER_ITEM, info.max_length)))
        case inspect.StrType():
            return "x" * info.max_length
        case inspect.IntType():
            return 1
        case inspect.BoolType():
            return True
        case inspect.LiteralType():
            return info.values[0]
    raise NotImplementedError(f"no largest value of {info}")
