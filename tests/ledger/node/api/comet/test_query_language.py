"""CometBFT's query language, and its two spellings of parameters."""

import pytest

from ledger.errors import RequestError
from ledger.node.api.comet import params
from ledger.node.api.comet.conditions import matches, parse_query

ATTRIBUTES = {
    "tm.event": ["Tx"],
    "tx.hash": ["AB12"],
    "transfer.amount": ["5stake", "12.5"],
    "memo.text": ["this AND that", ""],
}


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("tm.event='Tx'", True),
        (" tm.event = 'Tx' ", True),
        ("tm.event='tx'", False),
        ("tx.hash='ab12'", True),
        ("memo.text='this AND that'", True),
        ("memo.text=''", True),
        ("memo.text CONTAINS 'AND'", True),
        ("memo.text CONTAINS 'or'", False),
        ("memo.text EXISTS AND tm.event='Tx'", True),
        ("memo.other EXISTS", False),
        ("transfer.amount=5", True),
        ("transfer.amount='5'", False),
        ("transfer.amount>12", True),
        ("transfer.amount>=12.50", True),
        ("transfer.amount>12.5", False),
        ("transfer.amount<5", False),
        ("transfer.amount<=5", True),
        ("memo.text>0", False),
        ("tm.event='Tx' AND transfer.amount=6", False),
    ],
)
def test_matching(query, expected):
    assert matches(parse_query(query), ATTRIBUTES) is expected


@pytest.mark.parametrize(
    "query",
    ["", "a", "a=b", "a='b", "a>'b'", "a=1 AND ", "a=1 OR b=2", "a=1 b=2", "a>DATE 2020-01-01"],
)
def test_what_is_no_query_is_refused_with_the_grammar(query):
    with pytest.raises(RequestError, match="expected conditions joined by AND"):
        parse_query(query)


@pytest.mark.parametrize(
    ("query_string", "tx"),
    [
        ('tx="a=b"', b"a=b"),
        ("tx=%22a%3Db+c%22", b"a=b c"),
        ('tx="%C3%A9\\n"', "é\n".encode()),
        ("tx=0x00fF", b"\x00\xff"),
        ('tx="0x00"&unknown=1', b"0x00"),
    ],
)
def test_bytes_in_a_url(query_string, tx):
    assert params.from_url(params.Broadcast, query_string).tx == tx


@pytest.mark.parametrize(
    "query_string", ["", "tx=a", "tx=12", 'tx="a', "tx=0x0", 'tx="%ff"', 'tx="\\ud800"']
)
def test_bytes_in_a_url_are_never_guessed(query_string):
    with pytest.raises(params.InvalidParamsError):
        params.from_url(params.Broadcast, query_string)


def test_each_spelling_gives_the_same_parameters():
    expected = params.AbciQueryParams(path="/kv", data=b"a", height=3)
    assert (
        params.from_url(params.AbciQueryParams, 'path="/kv"&data="a"&height=3&prove=false')
        == expected
    )
    assert params.from_url(params.AbciQueryParams, 'path=/kv&data=0x61&height="3"') == expected
    assert params.from_json(params.AbciQueryParams, ["/kv", "61", "3", False]) == expected
    named = {"path": "/kv", "data": "61", "height": 3, "prove": None}
    assert params.from_json(params.AbciQueryParams, named) == expected
