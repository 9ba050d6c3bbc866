import subprocess
import sys

import pytest

from app.bundled.kvstore import KvStore
from ledger import Code, LocalChain, Refused
from ledger.primitives.kvstore import MAX_KV_KEY_BYTES, delete_tx, set_tx
from tests.app.helpers import codes


@pytest.fixture
def chain():
    with LocalChain("kvstore") as chain:
        yield chain


@pytest.mark.parametrize(
    ("tx", "key", "value"),
    [
        (b"a=b=c", b"a", b"b=c"),
        (b"a=", b"a", b""),
        (b"k" * MAX_KV_KEY_BYTES + b"=v", b"k" * MAX_KV_KEY_BYTES, b"v"),
        (set_tx(b"\x00=\xff", b"\x00"), b"\x00=\xff", b"\x00"),
    ],
    ids=range(4),
)
def test_a_value_reads_back(chain, tx, key, value):
    assert chain.submit(tx).code == Code.OK
    assert chain.query("/kv", key) == value


def test_salted_writes_differ_and_deleting_restores_the_hash(chain):
    empty = chain.app_hash
    txs = [set_tx(b"k", value) for value in (b"1", b"2", b"1")]
    assert len(set(txs)) == 3
    chain.block(*txs)
    assert chain.query("/kv", "k") == b"1"
    chain.submit(delete_tx(b"k"))
    assert (chain.query("/kv", "k"), chain.app_hash) == (None, empty)


def test_the_check_and_the_block_refuse_the_same(chain):
    bad = {
        b"no separator": Code.MALFORMED,
        b"=value": Code.MALFORMED,
        b"\x00=a": Code.MALFORMED,
        set_tx(b"", b"v"): Code.MALFORMED,
        set_tx(b"key", b"")[:-1]: Code.MALFORMED,
        delete_tx(b"key") + b"!": Code.MALFORMED,
        b"k" * (MAX_KV_KEY_BYTES + 1) + b"=v": Code.OVER_LIMIT,
    }
    assert codes(map(chain.submit, bad)) == list(bad.values())
    assert chain.height == 0
    assert codes(chain.block(*bad)) == list(bad.values())


def test_an_unknown_query_lists_the_known_ones(chain):
    assert chain.query("/app") == b"kvstore"
    with pytest.raises(Refused, match="unknown query path '/kvs'; use one of /app, /kv"):
        chain.query("/kvs", "a")


def test_transactions_are_described_as_text():
    describe = KvStore().describe_tx
    assert describe(b"a=\xff") == {"type": "set", "key": "a", "value": "\\xff"}
    assert describe(delete_tx(b"a")) == {"type": "delete", "key": "a"}
    assert describe(b"a") is None


def test_kvstore_starts_without_pydantic():
    check = "import sys, app.loader as l; l.load_application('kvstore'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", check], text=True).split()
    assert "app.bundled.kvstore" in modules
    assert "pydantic" not in modules
