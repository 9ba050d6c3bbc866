"""The client beside nodes that are down, full, behind, silent or not nodes at all."""

import asyncio
import itertools
import subprocess
import sys
import time
from hashlib import sha256

import pytest

from ledger import (
    AsyncClient,
    Client,
    LedgerError,
    NotFoundError,
    RefusedError,
    Transfer,
    UnavailableError,
)
from ledger.client.nodes import Nodes, parse_url
from ledger.errors import UnauthorizedError
from tests.ledger.client.proxy import Reply, error_reply
from tests.support.cluster import PATIENCE_S


@pytest.fixture
def payment(client, alice, bob):
    return alice.sign(Transfer(to=bob.address, amount=5), chain_id=client.chain().id, nonce=0)


def test_dead_and_broken_nodes_are_passed_over(cluster, make_proxy, dead_url, payment, bob):
    not_a_node, hanging_up = make_proxy(), make_proxy()
    not_a_node.handle = lambda _: Reply(200, "hello")
    hanging_up.handle = lambda _: None
    with Client([dead_url, not_a_node.url, hanging_up.url, cluster.urls[1]]) as client:
        assert client.submit(payment).code == 0
        assert (client.node, bob.balance(client)) == (cluster.urls[1], 5)
    assert len(not_a_node.requests) == 1


def test_a_silent_node_costs_only_its_share(cluster, proxy, monkeypatch):
    proxy.handle = lambda _: proxy.closing.wait() and None
    shares_s = iter([0.1, PATIENCE_S])
    monkeypatch.setattr(Nodes, "share_s", lambda *_: next(shares_s))
    with Client([proxy.url, cluster.urls[0]]) as client:
        assert client.status().n == 4
        assert client.node == cluster.urls[0]


def test_with_no_node_the_error_names_each_and_nothing_is_in_doubt(dead_url):
    with Client(dead_url) as client, pytest.raises(UnavailableError, match=f"{dead_url}.*refused"):
        client.submit(b"a=1")


def test_a_lagging_node_is_not_read_until_it_has_our_write(cluster, make_proxy, payment, bob):
    first, lagging = make_proxy(0), make_proxy(1)
    with Client([first.url, lagging.url], timeout_s=PATIENCE_S) as client:
        receipt = client.submit(payment)
        first.handle = lambda _: None
        stale_answers = itertools.count()

        def behind_for_a_while(request):
            if next(stale_answers) >= 3:
                return lagging.forward(request)
            if request.path.startswith("/v1/status"):
                return Reply(200, cluster.get(1, "/v1/status") | {"height": receipt.height - 1})
            return error_reply(404, "not_found")

        lagging.handle = behind_for_a_while
        assert client.receipt(receipt.hash).height == receipt.height
        assert bob.balance(client) == 5
    assert f"min_height={receipt.height}" in lagging.requests[-1].path


def test_a_full_node_is_waited_for_as_long_as_it_asks(cluster, proxy, payment):
    arrivals = []

    def full_at_first(request):
        arrivals.append(time.monotonic())
        full = error_reply(429, "busy", Retry_After="1")
        return full if len(arrivals) == 1 else proxy.forward(request)

    proxy.handle = full_at_first
    with Client([proxy.url, cluster.urls[1]], timeout_s=PATIENCE_S) as client:
        assert client.submit(payment).code == 0
        assert client.node == proxy.url
    assert arrivals[1] - arrivals[0] >= 1


@pytest.mark.parametrize("retry_after", ["3600", "Fri, 01 Jan 2100 00:00:00 GMT"])
def test_a_pause_longer_than_the_timeout_is_kept_across_calls(proxy, retry_after):
    proxy.handle = lambda _: error_reply(503, "unavailable", Retry_After=retry_after)
    with Client(proxy.url) as client:
        for _ in range(2):
            with pytest.raises(UnavailableError, match="scripted unavailable"):
                client.submit(b"a=1")
    assert len(proxy.requests) == 1


def test_a_refusal_after_a_lost_answer_is_not_believed(make_proxy, payment):
    """The first node took the payment, so the second one's refusal is not the last word."""
    lossy, refusing = make_proxy(0), make_proxy(1)
    lossy.handle = lambda request: lossy.forward(request) and None
    refusal = {"hash": sha256(payment).hexdigest(), "status": "refused", "code": 31, "log": "no"}
    refusing.alter("/v1/txs/batch", lambda body: body.update(results=[refusal]))
    with Client([lossy.url, refusing.url], timeout_s=PATIENCE_S) as client:
        assert client.submit(payment).code == 0
        with pytest.raises(RefusedError, match="no"):
            client.submit(payment)


def test_once_accepted_a_transaction_is_not_sent_again(make_proxy, payment):
    dying, other = make_proxy(0), make_proxy(1)

    def accept_and_die(request):
        dying.handle = lambda _: None
        reply = dying.forward(request)
        (receipt,) = reply.body["results"]
        return Reply(200, {"results": [{"hash": receipt["hash"], "status": "accepted"}]})

    dying.handle = accept_and_die
    with Client([dying.url, other.url], timeout_s=PATIENCE_S) as client:
        assert client.submit(payment).status == "committed"
    assert not any(request.submits for request in other.requests)


def test_the_token_is_sent_but_follows_no_redirect(make_proxy):
    node, elsewhere = make_proxy(), make_proxy()
    with Client(node.url, token="secret") as client:
        node.handle = lambda _: error_reply(401, "unauthorized")
        with pytest.raises(UnauthorizedError):
            client.submit(b"a=1")
        node.handle = lambda _: Reply(307, None, {"Location": elsewhere.url})
        with pytest.raises(UnavailableError, match="307"):
            client.status()
    assert node.requests[0].headers["Authorization"] == "Bearer secret"
    assert not elsewhere.requests


def test_the_stream_resumes_with_no_gap_or_repeat(client, make_proxy, alice, bob):
    first = alice.transfer(client, bob.address, 1).height
    proxies = [make_proxy(0), make_proxy(1)]
    passed = itertools.count(1)
    for proxy in proxies:
        proxy.alter_event = lambda block: block if next(passed) % 2 else None
    with Client([proxy.url for proxy in proxies]) as following:
        stream = following.events(first)
        heights = [next(stream).height]
        last = [alice.transfer(client, bob.address, 1) for _ in range(4)][-1]
        while heights[-1] < last.height:
            heights.append((block := next(stream)).height)
    assert heights == list(range(first, last.height + 1))
    assert last.hash in [receipt.hash for receipt in block.receipts]
    assert all(len(proxy.requests) > 1 for proxy in proxies)


def test_a_stream_with_no_node_says_where_to_resume(dead_url):
    with (
        Client(dead_url, timeout_s=0.2) as client,
        pytest.raises(UnavailableError, match="Resume from height 7"),
    ):
        next(client.events(7))


async def test_the_async_client_and_the_blocking_one_inside_a_loop(cluster, client, payment, bob):
    async with AsyncClient(cluster.urls, genesis=cluster.genesis_path, timeout_s=300) as node:
        receipts = await asyncio.gather(node.submit(payment), node.submit(payment))
        assert receipts[0].height == receipts[1].height
        assert (await node.query("/balance", bob.address)).value == b"5"
        with pytest.raises(NotFoundError):
            await node.receipt(bytes(32))
    assert client.receipt(receipts[0].hash).tx == payment


def test_a_plain_client_works_beside_the_users_own_modules(cluster, payment, bob, tmp_path):
    for name in ("app", "cli", "storage", "consensus"):
        (tmp_path / f"{name}.py").write_text(f"raise SystemExit('imported {name}')")
    (tmp_path / "main.py").write_text(
        "from ledger import AsyncClient, Client, LedgerError, OutcomeUnknownError, Receipt\n"
        f"client = Client({cluster.urls[0]!r})\n"
        f"client.submit({payment!r})\n"
        f"print(client.query('/balance', {bob.address!r}).value)\n"
        "try:\n"
        f"    Client(genesis={str(cluster.genesis_path)!r})\n"
        "except LedgerError as error:\n"
        "    print(error)\n"
    )
    done = subprocess.run([sys.executable, "main.py"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")  # no warning, though it was never closed
    assert done.stdout.startswith("b'5'\n")
    assert "consensus.py hides" in done.stdout


def test_a_closed_client_says_so(dead_url):
    client = Client(dead_url)
    client.close()
    with pytest.raises(LedgerError, match="closed"):
        client.status()


@pytest.mark.parametrize(
    ("typed", "url"),
    [
        (" localhost:1234 ", "http://localhost:1234"),
        ("HTTPS://Node.Example/ledger/", "https://node.example/ledger"),
        ("[::1]:1234", "http://[::1]:1234"),
    ],
)
def test_urls_as_people_type_them(typed, url):
    assert parse_url(typed) == url


@pytest.mark.parametrize(
    "typed", ["", "ftp://a", "a:port", "http://a:99999", "http://u:p@a", "a b"]
)
def test_bad_urls_are_refused(typed):
    with pytest.raises(LedgerError, match="URL"):
        parse_url(typed)
