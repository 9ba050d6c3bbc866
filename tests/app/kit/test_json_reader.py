import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.kit.limits import MAX_JSON_DEPTH
from ledger import Code, Refused, parse_json
from tests.app.helpers import seeded

TEXT = st.text('[]{}"\\aé')
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | TEXT,
    lambda inner: st.lists(inner) | st.dictionaries(TEXT, inner),
    max_leaves=8,
)


def depth_of(value):
    if not isinstance(value, list | dict):
        return 0
    return 1 + max(map(depth_of, value.values() if isinstance(value, dict) else value), default=0)


@seeded
@given(VALUES)
def test_the_limit_is_exact_whatever_the_strings_hold(value):
    while depth_of(value) < MAX_JSON_DEPTH:
        value = ['"]\\', value]
    assert parse_json(json.dumps(value, ensure_ascii=False)) == value
    with pytest.raises(Refused, match="at most 64 deep"):
        parse_json(json.dumps([value]))


@pytest.mark.parametrize(
    ("data", "code"),
    [
        pytest.param(b"[" * 2**20, Code.OVER_LIMIT, id="brackets"),
        pytest.param(b"9" * 5000, Code.OVER_LIMIT, id="digits"),
        pytest.param(str(2**1024), Code.OVER_LIMIT, id="bits"),
        *((data, Code.MALFORMED) for data in (b"", b"[1,]", b"NaN", b"1e999", b'"\xff"')),
        ('{"a": 1, "a": 2}', Code.MALFORMED),
        ("[1]".encode("utf-16-le"), Code.MALFORMED),
        ('"\ud800"', Code.MALFORMED),
    ],
)
def test_doubtful_json_is_refused(data, code):
    with pytest.raises(Refused) as refusal:
        parse_json(data)
    assert refusal.value.code == code
