"""No bytes at all may crash a bundled application, or make its check and its block disagree."""

import json

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.bundled.kvstore import KvStore
from app.interface import Query
from ledger import Accounts, Code, LocalChain
from ledger.primitives.envelope import RawMessage
from ledger.primitives.kvstore import delete_tx, set_tx
from tests.app.helpers import execute, opened, seeded

ALICE = LocalChain.address("alice")
ONLY_IN_A_BLOCK = {Code.INSUFFICIENT_FUNDS, Code.NO_SUCH_KEY}

_values = st.recursive(
    st.sampled_from([ALICE, "YQ==", "YQ", "\ud800", "", 1, 2**200, None, True])
    | st.integers()
    | st.floats()
    | st.text(),
    lambda inner: st.lists(inner, max_size=2),
    max_leaves=3,
)
_fields = {"Transfer": ("to", "amount"), "SetKey": ("key", "value"), "DeleteKey": ("key",)}
_messages = st.one_of(
    st.builds(RawMessage, st.sampled_from(list(_fields)) | st.text(max_size=9), st.binary()),
    *(
        st.fixed_dictionaries(dict.fromkeys(fields, _values)).map(
            lambda body, name=name: RawMessage(name, json.dumps(body).encode())
        )
        for name, fields in _fields.items()
    ),
)


@st.composite
def mutated(draw, tx):
    start = draw(st.integers(0, len(tx)))
    end = draw(st.integers(start, len(tx)) | st.just(start + 1))
    return tx[:start] + draw(st.binary(max_size=4)) + tx[end:]


@pytest.fixture(scope="module")
def kvstore(tmp_path_factory):
    with opened(KvStore(), tmp_path_factory.mktemp("kvstore")) as application:
        yield application


@pytest.fixture(scope="module")
def accounts(tmp_path_factory):
    with opened(Accounts(), tmp_path_factory.mktemp("accounts")) as application:
        yield application


@pytest.fixture(scope="module")
def sign(accounts):
    def sign(message):
        nonce = int(accounts.query(Query("/nonce", ALICE.encode())).value or 0)
        return chain.account("alice").sign(message, nonce=nonce)

    with LocalChain("accounts") as chain:
        yield sign


def outcome_of(application, tx):
    verdict = application.check_tx(tx)
    (result,) = execute(application, tx).results
    msgspec.json.encode([verdict, result, application.describe_tx(tx)])
    assert result.code != Code.CRASHED
    assert verdict.code == (Code.OK if result.code in ONLY_IN_A_BLOCK else result.code)
    return result


@seeded
@given(st.binary() | mutated(set_tx(b"key", b"value")) | mutated(delete_tx(b"key")))
def test_kvstore_takes_any_bytes(kvstore, tx):
    assert outcome_of(kvstore, tx).code in (Code.OK, Code.MALFORMED)


@seeded
@given(st.data())
def test_accounts_takes_any_envelope(accounts, sign, data):
    good = sign(RawMessage("SetKey", b'{"key":"YQ==","value":""}'))
    tx = data.draw(st.binary() | mutated(good))
    before = accounts.info().app_hash
    assert (outcome_of(accounts, tx).code == Code.OK) == (tx == good)
    assert (accounts.info().app_hash != before) == (tx == good)


@seeded
@given(_messages)
def test_accounts_takes_any_signed_message(accounts, sign, message):
    assert outcome_of(accounts, sign(message)).events[0].type == "tx"


@seeded
@given(
    st.sampled_from(["/kv", "/balance", "/nonce", "/app"]) | st.text(), st.binary(), st.booleans()
)
def test_accounts_takes_any_query(accounts, path, data, prove):
    answer = accounts.query(Query(path, data, prove))
    assert answer.code != Code.CRASHED
    assert bool(answer.log.encode()) == bool(answer.code)
