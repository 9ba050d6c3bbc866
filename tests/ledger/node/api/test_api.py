"""The HTTP API of one real node."""

import base64
import json
from hashlib import sha256

import pytest

from app.interface import MAX_TX_BYTES
from ledger.models import MAX_BODY_BYTES
from tests.support.cluster import Cluster, http, opener, wait_until


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    env = {"LEDGER_MEMPOOL_MAX_TXS": "100"}
    with Cluster(tmp_path_factory.mktemp("api"), nodes=1, env=env) as cluster:
        cluster.start().submit(0, b"first=1")
        yield cluster
        assert "Traceback" not in cluster.log(0)


def test_a_committed_transaction_is_in_its_receipt_its_block_and_the_state(cluster):
    receipt = cluster.submit(0, b"colour=a=b")
    tx_hash = sha256(b"colour=a=b").hexdigest()
    height = cluster.height(0)
    assert receipt == {
        "hash": tx_hash,
        "status": "committed",
        "height": height,
        "index": 0,
        "time": cluster.get(0, f"/v1/blocks/{height}")["time"],
        "code": 0,
        "log": "",
    }
    assert cluster.get(0, f"/v1/txs/{tx_hash}") == receipt
    block = cluster.get(0, "/v1/blocks/latest")
    assert (block["height"], block["txs"]) == (height, ["Y29sb3VyPWE9Yg=="])
    assert block == cluster.get(0, f"/v1/blocks/{height}")
    assert block == cluster.get(0, f"/v1/blocks/{block['hash']}")
    assert block["previous_hash"] == cluster.get(0, f"/v1/blocks/{height - 1}")["hash"]
    assert block["app_hash"] == cluster.get(0, "/v1/status")["app_hash"]
    assert cluster.query(0, "/kv", "colour") == b"a=b"


def test_an_absent_key_is_null(cluster):
    answer = cluster.get(0, "/v1/query?path=/kv&data=nothing")
    assert answer == {"value": None, "height": cluster.height(0), "proof": None}


@pytest.mark.parametrize("key", [b"\xfe\xff\x01", "ключ &+%41".encode()])
def test_keys_of_any_bytes_can_be_queried(cluster, key):
    cluster.submit(0, key + b"=found")
    assert cluster.query(0, "/kv", key) == b"found"


def test_the_same_bytes_get_the_same_receipt_and_no_second_effect(cluster):
    first = cluster.submit(0, b"once=1")
    cluster.submit(0, b"once=2")
    assert cluster.submit(0, b"once=1") == first | {"duplicate": True}
    assert cluster.query(0, "/kv", "once") == b"2"


def test_a_batch_answers_each_transaction_in_order(cluster):
    oversized = b"k=" + bytes(MAX_TX_BYTES)
    results = cluster.submit_many(0, [b"b=1", b"no sign", b"", b"b=1", oversized, b"b=2"])
    assert [(result["status"], "duplicate" in result) for result in results] == [
        ("committed", False),
        ("refused", False),
        ("refused", False),
        ("committed", True),
        ("refused", False),
        ("committed", False),
    ]
    assert cluster.query(0, "/kv", "b") == b"2"


def test_a_transaction_of_the_largest_size_commits(cluster):
    assert cluster.submit(0, b"big=".ljust(MAX_TX_BYTES, b"x"))["code"] == 0
    assert len(cluster.query(0, "/kv", "big")) == MAX_TX_BYTES - 4


def batch_of(count):
    return json.dumps({"txs": [base64.b64encode(b"n=%d" % n).decode() for n in range(count)]})


@pytest.mark.parametrize(
    ("path", "body", "status", "code", "cause"),
    [
        ("/v1/txs", b"", 400, "refused", "empty"),
        ("/v1/txs", b"no sign", 400, "refused", "key=value"),
        ("/v1/txs", bytes(MAX_TX_BYTES + 1), 413, "too_large", str(MAX_TX_BYTES)),
        ("/v1/txs?wait=soon", b"a=1", 400, "bad_request", "'accepted' or 'committed'"),
        ("/v1/txs?wiat=committed", b"a=1", 400, "bad_request", "`wiat`"),
        ("/v1/txs/batch", b'{"txs": [', 400, "bad_request", "Invalid JSON"),
        ("/v1/txs/batch", b"[" * 100_000, 400, "bad_request", "Invalid JSON"),
        ("/v1/txs/batch", b'{"txs": ["a=1"]}', 400, "bad_request", "`txs.0`"),
        ("/v1/txs/batch", b'{"txs": [1]}', 400, "bad_request", "`txs.0`"),
        ("/v1/txs/batch", batch_of(101).encode(), 413, "too_large", "100 transactions"),
        ("/v1/txs/batch", bytes(MAX_BODY_BYTES + 1), 413, "too_large", str(MAX_BODY_BYTES)),
        ("/v1/txs/xyz", None, 400, "bad_request", "`hash`"),
        ("/v1/txs/" + "0" * 64, None, 404, "not_found", "no transaction"),
        ("/v1/blocks/0", None, 404, "not_found", "the latest is"),
        ("/v1/blocks/999999", None, 404, "not_found", "the latest is"),
        ("/v1/blocks/-1", None, 400, "bad_request", "`height`"),
        ("/v1/headers/999999", None, 404, "not_found", "not executed yet"),
        ("/v1/query", None, 400, "bad_request", "`path`"),
        ("/v1/query?path=/nowhere", None, 400, "refused", "/nowhere"),
        ("/v2/status", None, 404, "not_found", "/openapi.json"),
        ("/v1/status", b"x", 405, "method_not_allowed", "POST"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_bad_input_gets_an_error_that_names_the_cause(cluster, path, body, status, code, cause):
    height = cluster.height(0)
    answered, answer = http(cluster.urls[0] + path, body)
    assert (answered, answer["error"]["code"]) == (status, code)
    assert cause in answer["error"]["message"]
    assert cluster.height(0) == height


def read_event(stream):
    fields = {}
    while (line := stream.readline().decode().rstrip("\n")) or "data" not in fields:
        name, _, value = line.partition(": ")
        fields[name] = value
    return fields["event"], json.loads(fields["data"])


def test_the_event_stream_resumes_from_a_height_and_then_goes_live(cluster):
    old = cluster.submit(0, b"event=old")
    with opener.open(f"{cluster.urls[0]}/v1/events?from={old['height']}", timeout=60) as stream:
        new = cluster.submit(0, b"event=new")
        events = [read_event(stream), read_event(stream)]
    assert [(kind, block["receipts"]) for kind, block in events] == [
        ("block", [old]),
        ("block", [new]),
    ]


def test_all_transactions_are_listed_either_way_across_empty_blocks(tmp_path):
    with Cluster(tmp_path, nodes=1, env={"LEDGER_EMPTY_BLOCK_INTERVAL": "5ms"}) as cluster:
        cluster.start()
        sent = []
        for size, gap in ((3, 9), (1, 0), (2, 1), (1, 4)):
            sent += cluster.submit_many(0, [b"%d=1" % (len(sent) + n) for n in range(size)])
            wait_until(lambda top=sent[-1]["height"] + gap: cluster.height(0) >= top)
        for order, receipts in (("asc", sent), ("desc", sent[::-1])):
            places = ["", *(f"&after={each['height']}:{each['index']}" for each in receipts)]
            for seen, after in enumerate(places):
                found = cluster.get(0, f"/v1/txs?order={order}&limit=2{after}")["results"]
                assert found == receipts[seen : seen + 2]


def test_comets_check_and_info_work_on_an_application_that_is_not_abci(cluster):
    refused = cluster.get(0, "/check_tx?tx=0x61")["result"]
    assert refused["code"] != 0 and "key=value" in refused["log"]
    assert cluster.get(0, "/check_tx?tx=0x613d62")["result"]["code"] == 0
    assert cluster.get(0, "/abci_info")["result"]["response"]["data"] == "kvstore"
