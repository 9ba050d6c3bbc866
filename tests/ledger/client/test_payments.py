"""Payments on four real nodes: they arrive, in order, and once."""

import json
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from nacl.signing import SigningKey

from ledger import (
    Client,
    Code,
    FailedError,
    OutcomeUnknownError,
    RefusedError,
    Transfer,
    UnavailableError,
    sign_tx,
)
from ledger.errors import UnauthorizedError
from ledger.wallet import sending
from ledger.wallet.errors import WalletError
from tests.ledger.client.proxy import error_reply
from tests.support.cluster import LEDGER, PATIENCE_S, wait_until


def signed(wallet, client, to, amount, nonce=0):
    message = Transfer(to=to.address, amount=amount)
    return wallet.sign(message, chain_id=client.chain().id, nonce=nonce)


def lose_submissions(proxy, *, delivered):
    """Let the first submission arrive or not, and from then on answer nothing."""

    def handle(request):
        if not request.submits:
            return proxy.forward(request)
        proxy.handle = lambda _: None
        if delivered:
            proxy.forward(request)
        return None

    proxy.handle = handle


def time_out(proxy, attempt, *, delivered):
    """Reach an unknown outcome, starting over if a slow machine ran out of time before sending."""
    lose_submissions(proxy, delivered=delivered)
    with Client(proxy.url, timeout_s=0.5) as hasty, pytest.raises(OutcomeUnknownError) as raised:
        for _ in range(100):
            with suppress(UnavailableError):
                attempt(hasty)
    return raised.value.hashes[0]


def test_send_moves_25_on_every_node(cluster, run):
    wallets = ("--wallets", cluster.directory / "wallets")

    def savings(url):
        answer = run("wallet", "balance", "savings", "--json", "--node", url, *wallets)
        return json.loads(answer.stdout)["balance"]

    before = savings(cluster.urls[0])
    command = ("wallet", "send", "savings", 25, "--from", "treasury", "--node", cluster.urls[0])
    sent = run(*command, *wallets)
    assert "committed" in sent.stdout
    assert "no passphrase" in sent.stderr
    wait_until(lambda: [savings(url) for url in cluster.urls] == [before + 25] * 4)


@pytest.mark.slow
def test_200_sent_without_waiting_succeed_in_order(client, make_wallet, bob):
    payer = make_wallet("payer", sum(range(1, 201)))
    sent = [payer.transfer(client, bob.address, n, wait="accepted") for n in range(1, 201)]
    client.wait_for(sent[-1].hash)
    history = bob.history(client, limit=500)
    assert [(each.hash, each.code) for each in reversed(history)] == [(s.hash, 0) for s in sent]
    assert payer.balance(client) == 0


def test_identical_payments_at_once_through_all_nodes_each_count(cluster, client, alice, bob):
    def pay(index):
        with Client(cluster.urls[index % 4], timeout_s=PATIENCE_S) as own:
            return alice.transfer(own, bob.address, 1, wait=("accepted", "committed")[index % 2])

    with ThreadPoolExecutor(8) as pool:
        hashes = {receipt.hash for receipt in pool.map(pay, range(24))}
    assert [client.wait_for(each).code for each in hashes] == [0] * 24
    assert bob.balance(client) == 24


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_200_concurrent_commands_all_succeed(cluster, client, alice, bob):
    command = [*LEDGER, "wallet", "send", "bob", "1", "--from", "alice", "--no-wait", "--json"]
    command += ["--wallets", str(alice.path.parent), "--timeout", f"{PATIENCE_S}s"]

    def pay(index):
        output = subprocess.check_output([*command, "--node", cluster.urls[index % 4]])
        return json.loads(output)["hash"]

    with ThreadPoolExecutor(8) as pool:
        hashes = set(pool.map(pay, range(200)))
    assert [client.wait_for(each).code for each in hashes] == [0] * 200
    assert bob.balance(client) == 200


def test_past_the_limit_in_flight_a_send_waits_its_turn(client, alice, bob, monkeypatch):
    monkeypatch.setattr(sending, "MAX_IN_FLIGHT", 1)
    for _ in range(5):
        last = alice.transfer(client, bob.address, 1, wait="accepted")
    client.wait_for(last.hash)
    assert bob.balance(client) == 5


def test_of_two_conflicting_spends_exactly_one_succeeds(cluster, client, make_wallet, alice):
    payees = [make_wallet("one"), make_wallet("two")]
    start = threading.Barrier(2)

    def spend(index):
        tx = signed(alice, client, payees[index], 1000)
        with Client(cluster.urls[index], timeout_s=PATIENCE_S) as own:
            start.wait()
            return own.submit_many([tx])[0]

    with ThreadPoolExecutor(2) as pool:
        receipts = list(pool.map(spend, (0, 1)))
    assert sorted(each.code for each in receipts) == [Code.OK, Code.NONCE_USED]
    client.query("/supply", min_height=max(each.height or 0 for each in receipts))
    expected = [0 if each.code else 1000 for each in receipts]
    assert [payee.balance(client) for payee in payees] == expected


def test_a_replay_has_no_second_effect(cluster, client, alice, bob):
    tx = signed(alice, client, bob, 7)
    first = client.submit(tx)
    for index, url in enumerate(cluster.urls):
        wait_until(lambda index=index: cluster.height(index) >= first.height)
        with Client(url) as other:
            replayed = other.submit(tx)
        assert (replayed.duplicate, replayed.height) == (True, first.height)
    assert bob.balance(client) == 7


def test_forged_and_other_chain_transactions_fail(client, alice, bob):
    message, chain_id = Transfer(to=bob.address, amount=7), client.chain().id
    genuine = signed(alice, client, bob, 7)
    stranger = sign_tx(SigningKey.generate(), message, chain_id=chain_id, nonce=0)
    for tx, code in [
        (genuine.replace(b":7}", b":9}"), Code.BAD_SIGNATURE),
        (genuine[:-64] + stranger[-64:], Code.BAD_SIGNATURE),
        (alice.sign(message, chain_id="another", nonce=0), Code.WRONG_CHAIN),
    ]:
        with pytest.raises(RefusedError) as raised:
            client.submit(tx)
        assert raised.value.result_code == code
    assert (alice.balance(client), bob.balance(client)) == (1000, 0)


def test_a_failure_or_refusal_does_not_hold_up_later_payments(client, proxy, alice, bob):
    with pytest.raises(FailedError, match="insufficient funds"):
        alice.transfer(client, bob.address, 1001)
    proxy.handle = lambda r: error_reply(401, "unauthorized") if r.submits else proxy.forward(r)
    with Client(proxy.url) as locked_out, pytest.raises(UnauthorizedError):
        alice.transfer(locked_out, bob.address, 5)
    assert not alice.transfer(client, bob.address, 6).duplicate
    assert bob.balance(client) == 6


@pytest.mark.parametrize("delivered", [True, False])
def test_a_retry_pays_once_and_the_next_payment_counts(client, proxy, alice, bob, delivered):
    lost = time_out(proxy, lambda c: alice.transfer(c, bob.address, 5), delivered=delivered)
    alice.transfer(client, bob.address, 100)
    retry = alice.transfer(client, bob.address, 5)
    assert (retry.hash, retry.duplicate, bob.balance(client)) == (lost, True, 105)
    assert not alice.transfer(client, bob.address, 5).duplicate
    assert bob.balance(client) == 110


def test_a_retry_reports_the_failure_of_the_first_attempt(client, proxy, alice, bob):
    lost = time_out(proxy, lambda c: alice.transfer(c, bob.address, 1001), delivered=True)
    with pytest.raises(FailedError):
        client.wait_for(lost)
    with pytest.raises(FailedError, match="insufficient funds") as raised:
        alice.transfer(client, bob.address, 1001)
    assert raised.value.receipt.hash == lost


def test_after_a_lookup_the_same_payment_is_a_second_one(client, proxy, alice, bob):
    lost = time_out(proxy, lambda c: alice.transfer(c, bob.address, 5), delivered=True)
    client.wait_for(lost)
    assert list(alice.path.parent.glob("outbox/*/*/unreported/*")) == []  # for the next process
    assert alice.transfer(client, bob.address, 5).hash != lost
    assert bob.balance(client) == 10


def test_so_it_is_after_a_restart_and_a_lookup(client, proxy, alice, bob, monkeypatch):
    lost = time_out(proxy, lambda c: alice.transfer(c, bob.address, 5), delivered=True)
    monkeypatch.setattr("ledger.client.lookups._awaited", {})
    wait_until(lambda: client.receipt(lost).status == "committed")
    assert alice.transfer(client, bob.address, 5).hash != lost
    assert bob.balance(client) == 10


def test_again_pays_a_second_time_on_purpose(client, proxy, alice, bob):
    time_out(proxy, lambda c: alice.transfer(c, bob.address, 5), delivered=False)
    alice.transfer(client, bob.address, 5, again=True)
    assert bob.balance(client) == 10


def test_a_retry_says_so_when_another_transaction_took_the_nonce(client, proxy, alice, bob):
    time_out(proxy, lambda c: alice.transfer(c, bob.address, 5), delivered=False)
    client.submit(signed(alice, client, bob, 100))
    with pytest.raises(WalletError, match="took its place"):
        alice.transfer(client, bob.address, 5)
    assert bob.balance(client) == 100
    alice.transfer(client, bob.address, 5)
    assert bob.balance(client) == 105


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 3)])
def test_a_stopped_command_is_finished_by_the_next(cli, client, proxy, alice, bob, stop, status):
    arrived = threading.Event()

    def deliver_and_hang(request):
        reply = proxy.forward(request)
        if request.submits:
            arrived.set()
            proxy.closing.wait()
        return reply

    proxy.handle = deliver_and_hang
    send = ["wallet", "send", "bob", "5", "--from", "alice"]
    with subprocess.Popen(
        [*LEDGER, *send, "--node", proxy.url, "--timeout", "5m"],
        # A test run that was started in the background passes on an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        try:
            assert arrived.wait(PATIENCE_S)
        finally:
            command.send_signal(stop)
    assert command.returncode == status
    assert "sent before" in cli(*send).stderr
    assert bob.balance(client) == 5


def test_a_new_process_does_not_take_a_nonce_from_a_node_that_lags(client, proxy, alice, bob):
    """It would sign the bytes of an old payment, and be told that they had succeeded."""
    first = alice.transfer(client, bob.address, 5)
    alice.transfer(client, bob.address, 6)
    proxy.alter("/v1/query", lambda answer: answer.update(value=None, height=first.height - 1))
    with Client(proxy.url) as fresh, pytest.raises(UnavailableError, match="from before height"):
        alice.transfer(fresh, bob.address, 5)
