"""Submissions made at the same time share a request, and each caller keeps its own outcome."""

import asyncio
import base64
import json
from hashlib import sha256

import pytest

from ledger import AsyncClient, OutcomeUnknownError, RefusedError
from ledger.client.merging import MAX_MERGED_TXS
from tests.ledger.client.proxy import Reply, error_reply
from tests.support.cluster import PATIENCE_S, Cluster


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("kv"), nodes=1) as chain:
        yield chain.start()


def sent_to(proxy):
    return [
        list(map(base64.b64decode, json.loads(each.body)["txs"]))
        for each in proxy.requests
        if each.submits
    ]


async def submit_together(urls, txs, timeout_s=PATIENCE_S):
    async with AsyncClient(urls, timeout_s=timeout_s) as client:
        return await asyncio.gather(*map(client.submit, txs), return_exceptions=True)


def answer_with(statuses):
    receipts = [{"hash": sha256(tx).hexdigest(), "status": said} for tx, said in statuses.items()]
    return lambda request: (
        Reply(200, {"results": receipts}) if request.submits else error_reply(404, "not_found")
    )


async def test_concurrent_calls_share_requests_and_a_refusal_touches_only_its_own(proxy):
    txs = [b"no sign", *(b"many=%d" % number for number in range(MAX_MERGED_TXS + 9))]
    refusal, *receipts = await submit_together(proxy.url, txs)
    assert isinstance(refusal, RefusedError)
    assert [(each.hash, each.code) for each in receipts] == [
        (sha256(tx).digest(), 0) for tx in txs[1:]
    ]
    assert sorted(map(len, sent_to(proxy))) == [10, MAX_MERGED_TXS]


async def test_an_unknown_outcome_names_only_its_own_transaction(proxy):
    proxy.handle = answer_with({b"a=1": "accepted", b"b=1": "refused", b"c=1": "accepted"})
    first, second, third = await submit_together(proxy.url, [b"a=1", b"b=1", b"c=1"], 1.5)
    assert isinstance(first, OutcomeUnknownError) and isinstance(second, RefusedError)
    assert (first.hashes, third.hashes) == ((sha256(b"a=1").digest(),), (sha256(b"c=1").digest(),))


async def test_only_what_no_node_has_accepted_goes_to_the_next(cluster, make_proxy):
    first, second = make_proxy(), make_proxy()
    cluster.submit(0, b"taken=1")
    first.handle = answer_with({b"taken=1": "accepted", b"stuck=1": "pending"})
    receipts = await submit_together([first.url, second.url], [b"taken=1", b"stuck=1"])
    assert [each.status for each in receipts] == ["committed", "committed"]
    assert sent_to(second) == [[b"stuck=1"]]


async def test_a_request_that_is_too_large_for_a_node_is_taken_apart(proxy):
    proxy.handle = lambda request: (
        error_reply(413, "too_large") if b'","' in request.body else proxy.forward(request)
    )
    receipts = await submit_together(proxy.url, [b"apart=1", b"apart=2"])
    assert [each.code for each in receipts] == [0, 0]


async def test_a_call_that_is_cancelled_in_time_is_not_sent(proxy):
    async with AsyncClient(proxy.url) as client:
        left, stays = (asyncio.create_task(client.submit(tx)) for tx in (b"left=1", b"stays=1"))
        await asyncio.sleep(0)
        left.cancel()
        assert (await stays).code == 0
    assert sent_to(proxy) == [[b"stays=1"]]
