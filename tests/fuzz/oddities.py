"""Damaged bytes, and values that have the right type and that no honest node would make."""

from collections import defaultdict
from functools import cache
from typing import get_args

import msgspec
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from msgspec import inspect

from consensus import wire

#: Every type of message that the wire's decoder accepts.
MESSAGE_TYPES = get_args(wire._decoder.type)

ODD_TEXTS = (
    *("", " ", "\0", "a\nb", "\x1b[2J", "\u202e", "\U0001f4a5", "%s%(x)s{0}", "<script>", '"\\'),
    *("[::1%a..b]:1", "[::1%a@b]:1", "\uff11.\uff12:1", "xn--:1", "-----BEGIN CERTIFICATE-----"),
)
_ODD_NUMBERS = (0, 1, 2, 3, 63, 64, 127, 128, 2**31, 2**32, 253_402_300_800_000, 2**53, 2**62)
#: Zero, the neutral point of the curve, and what is neither a point nor a scalar.
_ODD_FILLINGS = (bytes(32), b"\1" + bytes(31), b"\xff" * 32)

type_info = cache(inspect.type_info)
seeds = st.integers(0, 2**32)


def fuzz(examples):
    """Settings with which each run tries the same examples, however busy the machine is."""
    return settings(
        derandomize=True,
        deadline=None,
        database=None,
        max_examples=examples,
        suppress_health_check=[HealthCheck.too_slow],
    )


@st.composite
def damaged(draw, samples):
    """One of the samples, with a few runs of bytes replaced, inserted or cut out."""
    data = bytearray(draw(st.sampled_from(samples)))
    for _ in range(draw(st.integers(1, 3))):
        at, new = draw(st.integers(0, len(data))), draw(st.binary(max_size=4))
        data[at : at + draw(st.sampled_from((len(new), len(new), 0, 5)))] = new
    return bytes(data)


class Oddities:
    """Makes and changes records within their declared types, so that they pass the decoder.

    It reuses parts of the records that it was shown, since a handler looks no further at a
    message whose slot or digest means nothing to it.
    """

    def __init__(self, random):
        self._random = random
        self._seen = defaultdict(list)  # by the field's name and the kind of its value

    def learn(self, record):
        for name in record.__struct_fields__:
            value = getattr(record, name)
            for part in value if isinstance(value, tuple) else (value,):
                self._seen[name, type(part)].append(part)
                if isinstance(part, msgspec.Struct):
                    self.learn(part)

    def make(self, kind):
        return self._make(type_info(kind), "")

    def change(self, record):
        """Return the record with one part changed, however deep that lies."""
        return self._change(record, type_info(type(record)), "")

    def _change(self, value, info, name):
        random = self._random
        if isinstance(info, inspect.UnionType) and value is not None and random.random() < 0.8:
            is_simple = isinstance(value, bool)
            info = next(e for e in info.types if isinstance(e, inspect.BoolType) == is_simple)
        match info:
            case inspect.StructType() if info.fields and not (name and random.random() < 0.1):
                field = random.choice(info.fields)
                part = self._change(getattr(value, field.name), field.type, field.name)
                return msgspec.structs.replace(value, **{field.name: part})
            case inspect.VarTupleType() | inspect.ListType() if value and random.random() < 0.9:
                at, items = random.randrange(len(value)), tuple(value)
                part = self._change(items[at], info.item_type, name)
                middle = random.choice(((), (items[at],) * 2, (items[at], part), *[(part,)] * 4))
                changed = type(value)(items[:at] + middle + items[at + 1 :])[: info.max_length]
                return changed if len(changed) >= (info.min_length or 0) else value
            case inspect.TupleType():
                at = random.randrange(len(value))
                part = self._change(value[at], info.item_types[at], name)
                return (*value[:at], part, *value[at + 1 :])
            case inspect.IntType() if random.random() < 0.5:
                return _within(info, value + random.choice((-2, -1, 1, 2, 9)))
        return self._make(info, name)

    def _make(self, info, name):
        random = self._random
        match info:
            case inspect.StructType():
                parts = {each.name: self._make(each.type, each.name) for each in info.fields}
                return self._recall(name, info.cls, 0.7) or info.cls(**parts)
            case inspect.UnionType():
                return self._make(random.choice(info.types), name)
            case inspect.VarTupleType() | inspect.ListType() | inspect.FrozenSetType():
                size = max(info.min_length or 0, min(random.randrange(5), info.max_length or 5))
                items = (self._make(info.item_type, name) for _ in range(size))
                return (frozenset if isinstance(info, inspect.FrozenSetType) else tuple)(items)
            case inspect.TupleType():
                return tuple(self._make(each, name) for each in info.item_types)
            case inspect.IntType():
                return _within(info, self._recall(name, int, 0.6) or random.choice(_ODD_NUMBERS))
            case inspect.BytesType():
                filling = random.choice((*_ODD_FILLINGS, random.randbytes(32))) * 4
                data = self._recall(name, bytes, 0.5) or filling[: random.choice((0, 31, 96, 96))]
                return data.ljust(info.min_length or 0, filling[-1:])[: info.max_length]
            case inspect.StrType() if info.pattern:
                return self._recall(name, str, 0.5) or random.choice(("a", "_" * 64))
            case inspect.StrType():
                return (random.choice(ODD_TEXTS) * random.choice((1, 1, 2000)))[: info.max_length]
            case inspect.BoolType():
                return random.random() < 0.5
            case inspect.LiteralType():
                return random.choice(info.values)
            case inspect.NoneType():
                return None
        raise NotImplementedError(f"no odd values of {info}")

    def _recall(self, name, kind, probability):
        recent = self._seen[name, kind][-30:]
        is_recalled = recent and self._random.random() < probability
        return self._random.choice(recent) if is_recalled else None


def _within(info, number):
    largest = info.lt - 1 if info.lt else info.le or 2**63 - 1
    return max(info.ge or 0, min(number, largest))
