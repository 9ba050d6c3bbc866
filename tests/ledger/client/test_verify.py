"""A node that lies, played by a proxy that alters a real node's answers, is caught."""

import base64
import json
from types import SimpleNamespace

import pytest

from ledger import Client, FailedError, Transfer, VerificationError, Wallet
from ledger.testnet.making import create_testnet
from tests.support.cluster import PATIENCE_S


def b64(data):
    return base64.b64encode(data).decode()


@pytest.fixture(scope="module")
def facts(cluster, client):
    """A payment and a failed one, so that there is something else to prove in place of either."""
    wallets = cluster.directory / "wallets"
    payer, payee = (Wallet.open(name, directory=wallets) for name in ("savings", "treasury"))
    paid = payer.transfer(client, payee.address, 1)
    with pytest.raises(FailedError) as raised:
        payer.transfer(client, payee.address, 10**20)
    return SimpleNamespace(payer=payer, payee=payee, paid=paid, failed=raised.value.receipt)


@pytest.fixture
def wary(cluster, proxy):
    with Client(proxy.url, genesis=cluster.genesis_path, timeout_s=PATIENCE_S) as client:
        yield client


def test_honest_answers_pass(wary, client, facts, bob):
    assert facts.payer.balance(wary) == facts.payer.balance(client) > 0
    assert wary.query("/balance", bob.address).value is None
    assert wary.receipt(facts.paid.hash).events == facts.paid.events
    assert wary.receipt(facts.failed.hash).log == facts.failed.log
    assert wary.block(facts.paid.height) == client.block(facts.paid.height)
    assert wary.block().height == wary.status().height
    assert wary.header(0).manifest_hash == wary.chain().genesis_hash
    assert [r.hash for r in facts.payer.history(wary, 2)] == [facts.failed.hash, facts.paid.hash]
    assert next(wary.events(facts.paid.height)).height == facts.paid.height


HEADER_LIES = {
    "app hash": lambda header: header.update(app_hash="00" * 32),
    "time": lambda header: header.update(time_ms=header["time_ms"] + 1),
    "huge time": lambda header: header.update(time_ms=10**30),
    "too few signers": lambda header: header.update(signatures=header["signatures"][:1]),
    "one signer twice": lambda header: header.update(signatures=header["signatures"][:1] * 2),
    "no such signer": lambda header: header["signatures"][0].update(signer=-1),
    "forged signature": lambda header: header["signatures"][0].update(signature=b64(bytes(64))),
}


@pytest.mark.parametrize("lie", HEADER_LIES.values(), ids=HEADER_LIES)
def test_an_altered_header_is_caught_wherever_it_comes(wary, proxy, facts, lie):
    for prefix, change, ask in [
        ("/v1/headers", lie, lambda: wary.header(facts.paid.height)),
        ("/v1/headers", lie, wary.block),
        ("/v1/headers", lie, wary.status),
        ("/v1/query", lambda body: lie(body["proof"]["header"]), lambda: wary.query("/supply")),
        (
            "/v1/txs",
            lambda body: lie(body["proof"]["header"]),
            lambda: wary.receipt(facts.paid.hash),
        ),
    ]:
        proxy.alter(prefix, change)
        with pytest.raises(VerificationError, match="not certified"):
            ask()


@pytest.mark.parametrize(
    "lie", [{"value": b64(b"1001")}, {"value": None}, {"proof": None}, {"height": 10**6}], ids=str
)
def test_an_altered_value_is_caught(wary, proxy, facts, lie):
    proxy.alter("/v1/query", lambda answer: answer.update(lie))
    with pytest.raises(VerificationError):
        facts.payer.balance(wary)
    proxy.handle = proxy.forward
    assert facts.payer.balance(wary) > 0  # and the lie's height was not remembered


RECEIPT_LIES = [
    {"code": 0},
    {"code": 2**70},
    {"log": "all is well"},
    {"data": b64(b"x")},
    {"events": []},
    {"height": 0},
    {"index": 7},
    {"time": "2001-01-01T00:00:00Z"},
    {"tx": b64(b"other bytes")},
]


@pytest.mark.parametrize("lie", RECEIPT_LIES, ids=str)
def test_an_altered_receipt_is_caught_wherever_it_comes(wary, proxy, facts, lie):
    failed = facts.failed
    for prefix, change, ask in [
        ("/v1/txs/", lambda body: body.update(lie), lambda: wary.receipt(failed.hash)),
        ("/v1/txs/", lambda body: body.update(lie), lambda: wary.wait_for(failed.hash)),
        ("/v1/blocks", lambda b: b["receipts"][0].update(lie), lambda: wary.block(failed.height)),
    ]:
        proxy.alter(prefix, change)
        with pytest.raises(VerificationError):
            ask()


def test_a_failed_payment_cannot_be_passed_off_as_made(wary, proxy, alice, bob):
    proxy.alter("/v1/txs/batch", lambda body: body["results"][0].update(code=0, log=""))
    overdraft = Transfer(to=bob.address, amount=1001)
    with pytest.raises(VerificationError, match="not the result"):
        wary.submit(alice.sign(overdraft, chain_id=wary.chain().id, nonce=0))


def test_a_sound_proof_of_something_else_is_caught(wary, proxy, facts, bob):
    paid, failed, payer = facts.paid, facts.failed, facts.payer
    for asked, other, ask in [
        (payer.address, facts.payee.address, lambda: payer.balance(wary)),
        (payer.address, bob.address, lambda: payer.balance(wary)),
        ("balance", "nonce", lambda: payer.balance(wary)),
        (payer.address, facts.payee.address, lambda: payer.history(wary)),
        (failed.hash.hex(), paid.hash.hex(), lambda: wary.receipt(failed.hash)),
        (f"/{failed.height}", f"/{paid.height}", lambda: wary.block(failed.height)),
        (f"/{failed.height}", f"/{paid.height}", lambda: wary.header(failed.height)),
    ]:
        proxy.substitute(asked, other)
        with pytest.raises(VerificationError):
            ask()


def test_another_transactions_proof_under_the_asked_hash_is_caught(wary, proxy, cluster, facts):
    other = cluster.get(0, f"/v1/txs/{facts.paid.hash.hex()}?prove=true")
    forged = {**other, "hash": facts.failed.hash.hex(), "tx": None}
    proxy.alter("/v1/txs", lambda body: body.update(forged))
    with pytest.raises(VerificationError, match="not at position"):
        wary.receipt(facts.failed.hash)


def test_a_true_but_older_value_than_already_seen_is_caught(wary, proxy, cluster, make_wallet):
    stale = cluster.get(0, "/v1/query?path=/supply&prove=true")
    make_wallet("newcomer", 1).balance(wary)
    proxy.alter("/v1/query", lambda answer: answer.update(stale))
    with pytest.raises(VerificationError, match="from before height"):
        wary.query("/supply")


@pytest.mark.parametrize(
    "lie",
    [
        {"txs": [], "receipts": [], "tx_count": 0},
        {"receipts": None},
        {"hash": "11" * 32},
        {"app_hash": "11" * 32},
        {"time": "2001-01-01T00:00:00Z"},
    ],
    ids=str,
)
def test_an_altered_block_is_caught_also_in_the_stream(wary, proxy, facts, lie):
    proxy.alter("/v1/blocks", lambda block: block.update(lie))
    proxy.alter_event = lambda block: block | lie
    with pytest.raises(VerificationError):
        wary.block(facts.paid.height)
    with pytest.raises(VerificationError):
        next(wary.events(facts.paid.height))


@pytest.mark.parametrize(
    "lie",
    [
        lambda found: found.append(found[-1]),
        lambda found: found[0].update(code=0),
        lambda found: found[0].update(height=found[0]["height"] + 1000),
        lambda found: found[0].update(index=found[0]["index"] + 1),
        lambda found: found[0].update(tx=found[1]["tx"]),
    ],
)
def test_an_altered_history_is_caught(wary, proxy, facts, lie):
    proxy.alter("/v1/txs?", lambda body: lie(body["results"]))
    with pytest.raises(VerificationError):
        facts.payer.history(wary, 2)


def test_what_no_header_covers_is_not_passed_on(wary, proxy, facts):
    proxy.alter("/v1/txs", lambda body: body.update(decoded={"amount": 10**9}))
    assert wary.receipt(facts.paid.hash).decoded is None


def test_an_honest_node_is_used_in_place_of_a_liar(cluster, proxy, client, facts, caplog):
    proxy.alter("/v1/query", lambda answer: answer.update(value=b64(b"999999")))
    with Client([proxy.url, cluster.urls[0]], genesis=cluster.genesis_path) as both:
        assert facts.payer.balance(both) == facts.payer.balance(client)
    assert f"{proxy.url} failed verification" in caplog.text


def test_another_chains_genesis_verifies_nothing(cluster, tmp_path):
    create_testnet(tmp_path / "other", nodes=1)
    with Client(cluster.urls[0], genesis=tmp_path / "other/genesis.json") as client:
        for ask in (client.status, lambda: client.query("/supply")):
            with pytest.raises(VerificationError, match="chain"):
                ask()


def test_the_commands_believe_a_liar_until_told_to_verify(run, cluster, proxy, facts):
    flags = ("--node", proxy.url, "--wallets", cluster.directory / "wallets", "--json")
    for prefix, lie, command, believed in [
        ("/v1/query", {"value": b64(b"9")}, ("wallet", "balance", "savings"), ("balance", 9)),
        ("/v1/query", {"value": b64(b"9")}, ("kv", "get", "anything"), ("text", "9")),
        ("/v1/txs", {"code": 0}, ("tx", facts.failed.hash.hex()), ("code", 0)),
        ("/v1/blocks", {"app_hash": "00"}, ("block",), ("app_hash", "00")),
        ("/v1/status", {"app_hash": "00"}, ("status",), ("app_hash", "00")),
    ]:
        proxy.alter(prefix, lambda body, lie=lie: body.update(lie))
        assert believed in json.loads(run(*command, *flags).stdout).items()
        caught = run(*command, *flags, "--verify", status=1)
        assert (caught.stdout, "failed verification" in caught.stderr) == ("", True)
