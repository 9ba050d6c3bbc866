"""The client commands, as a new user meets them."""

import json
import os
import pty
import select
import subprocess
from contextlib import suppress

import pytest

from ledger import Client, Wallet
from ledger.wallet.testnet import announce_testnet, create_test_wallets, find_testnet
from tests.ledger.client.proxy import Reply
from tests.support.cluster import LEDGER, PATIENCE_S, Cluster, wait_until
from tests.support.manual import DOCS

PHRASE = "abandon " * 23 + "art"
TOKEN = "a-long-enough-token"
SECRET = {"LEDGER_PASSPHRASE": "correct horse"}


def run_example(page, names):
    """Run a page's Python example, with `Client` connecting to the test's own nodes."""
    text = (DOCS / page).read_text()
    code = text.split("```python\n")[1].split("```")[0]
    imports, _, body = code.partition("\n")
    scope = {}
    exec(imports, scope)
    exec(body, scope | names)


def answer(result):
    return json.loads(result.stdout)


def test_a_new_wallet_is_funded_restored_and_spent_from(cli, alice, tmp_path):
    made = answer(cli("wallet", "new", "carol", "--json", env=SECRET))
    cli("wallet", "send", f" {made['address'].upper()} ", "1_000", "--from", "alice")

    (tmp_path / "pass").write_text("another\r\n", encoding="utf-16")
    (tmp_path / "phrase").write_text(made["phrase"].upper().replace(" ", " \r\n"), "utf-8-sig")
    files = ("--phrase-file", "phrase", "--passphrase-file", "pass")
    assert made["address"] in cli("wallet", "restore", "copy", *files).stdout

    send = ("wallet", "send", "alice", 300, "--from", "copy")
    assert "no terminal" in cli(*send, status=1).stderr
    assert "wrong passphrase" in cli(*send, env=SECRET, status=1).stderr
    cli(*send, env={"LEDGER_PASSPHRASE": "another"})
    assert answer(cli("wallet", "balance", "carol", "--json"))["balance"] == 700

    history = answer(cli("wallet", "history", "carol", "--json"))["transactions"]
    assert [(each["amount"], each["to"]) for each in history] == [
        (300, alice.address),
        (1000, made["address"]),
    ]
    assert f"pay 300 to {alice.address}" in cli("wallet", "history", "carol").stdout
    assert "never overwritten" in cli("wallet", "new", "carol", env=SECRET, status=1).stderr


def test_on_a_terminal_secrets_are_asked_for_and_not_shown(tmp_path):
    terminal, device = pty.openpty()
    command = [*LEDGER, "wallet", "restore", "typed", "--wallets", "."]
    process = subprocess.Popen(
        command, stdin=device, stdout=device, stderr=device, start_new_session=True
    )
    os.close(device)
    halves = " ".join(PHRASE.split()[:12]), " ".join(PHRASE.split()[12:])
    screen = b""
    for cue, typed in [
        (b"empty line:", "{}\n\n{}\n\n".format(*halves)),
        (b"passphrase: ", "hunter2\n"),
        (b"confirmation: ", "hunter2\n"),
    ]:
        while cue not in screen:
            assert select.select([terminal], [], [], PATIENCE_S)[0], screen
            screen += os.read(terminal, 4096)
        os.write(terminal, typed.encode())
    with suppress(OSError):  # how Linux says that the other end is closed
        while chunk := os.read(terminal, 4096):
            screen += chunk
    os.close(terminal)
    assert process.wait() == 0, screen
    assert b"hunter2" not in screen
    assert b"abandon" not in screen
    expected = Wallet.restore("expected", PHRASE, passphrase="x", directory=tmp_path)
    assert expected.address.encode() in screen


def test_bad_input_is_named_and_sends_nothing(cli, proxy, bob):
    typo = bob.address[:-1] + ("0" if bob.address[-1] != "0" else "1")
    for to, amount, cause in [
        ("bob", "-5", "negative"),
        ("bob", "2.5", "fractional"),
        ("bob", "1,000", "ambiguous"),
        (typo, "5", "typo"),
        (bob.address[:20], "5", "characters"),
        ("bobb", "5", "There are: bob"),
    ]:
        sent = cli("wallet", "send", to, amount, "--from", "bob", "--node", proxy.url, status=1)
        assert cause in sent.stderr
    assert "No such option" in cli("kv", "set", "a", "--jsno", "--node", proxy.url, status=2).stderr
    assert "64 hex digits" in cli("tx", "abc", "--node", proxy.url, status=1).stderr
    assert not proxy.requests


def test_a_failed_payment_prints_its_receipt_and_fails(cli, bob):
    failed = cli("wallet", "send", "bob", 1, "--from", "bob", "--json", status=1)
    assert answer(failed)["code"] == 30
    assert "insufficient funds" in failed.stderr


def test_after_a_timeout_the_command_says_what_to_do(cli, client, proxy, alice, bob):
    proxy.handle = lambda request: None if request.submits else proxy.forward(request)
    send = ("wallet", "send", "bob", 5, "--from", "alice", "--json")
    hasty = (*send, "--node", proxy.url, "--timeout", "1s")
    lost = wait_until(lambda: (done := cli(*hasty, status=None)).exit_code == 3 and done)
    tx_hash = answer(lost)["hash"]
    assert "the outcome is unknown" in lost.stderr
    assert f"ledger tx {tx_hash}" in lost.stderr
    assert answer(cli(*send))["hash"] == tx_hash
    assert answer(cli("tx", tx_hash.upper(), "--json"))["code"] == 0
    assert bob.balance(client) == 5


def test_sign_offline_and_broadcast_later(cli, client, alice, bob, dead_url, tmp_path):
    account = answer(cli("wallet", "balance", "alice", "--json"))
    sign = ("wallet", "sign", "bob", 9, "--from", "alice", "--node", dead_url)
    assert "--chain-id and --nonce" in cli(*sign, status=1).stderr
    sign += ("--chain-id", account["chain_id"], "--nonce", account["nonce"], "--expires", "1h")
    cli(*sign, "--out", "pay.json")
    assert bob.balance(client) == 0
    assert "duplicate" not in answer(cli("wallet", "broadcast", "pay.json", "--json"))
    assert answer(cli("wallet", "broadcast", "pay.json", "--json"))["duplicate"]

    saved = answer(cli("wallet", "sign", "bob", 1, "--from", "alice"))
    damaged = saved["tx"][:20] + saved["tx"][20:40].swapcase() + saved["tx"][40:]
    (tmp_path / "damaged.json").write_text(json.dumps(saved | {"tx": damaged}))
    assert "damaged or altered" in cli("wallet", "broadcast", "damaged.json", status=1).stderr
    (tmp_path / "next.json").write_text(json.dumps(saved), "utf-16")
    cli("wallet", "broadcast", "next.json")
    assert bob.balance(client) == 10


def test_a_wallets_name_stands_for_its_address(cli, client, alice, bob):
    typed = ("--type", "Transfer", '{"to": "bob", "amount": 2}', "--from", "alice")
    cli("submit", *typed)
    cli("wallet", "sign", *typed, "--out", "pay.json")
    height = answer(cli("wallet", "broadcast", "pay.json", "--json"))["height"]
    assert client.query("/balance", bob.address, min_height=height).value == b"4"
    offline = cli("wallet", "sign", *typed, "--chain-id", "any", "--nonce", 0)
    assert '"bob" stays text' in offline.stderr


def test_any_message_is_signed_offline(cli, client, alice, dead_url, tmp_path):
    sign = (
        "wallet",
        "sign",
        "--from",
        "alice",
        "--node",
        dead_url,
        "--chain-id",
        client.chain().id,
    )
    (tmp_path / "set.json").write_text('{"key": "Y29sZA==",\r\n "value": "MQ=="}\r\n', "utf-16")
    cli(*sign, "--type", "SetKey", "--file", "set.json", "--nonce", 0, "--out", "0.json")
    cli(*sign, "--type", "DeleteKey", '{"key": "Y29sZA=="}', "--nonce", 1, "--out", "1.json")
    for file, value in (("0.json", b"1"), ("1.json", None)):
        height = answer(cli("wallet", "broadcast", file, "--json"))["height"]
        assert client.query("/kv", "cold", min_height=height).value == value
    for words in (["alice"], ["alice", 1, "--type", "SetKey"], ["--file", "set.json"]):
        assert "give TO and AMOUNT" in cli(*sign, *words, status=2).stderr


def test_keys_on_accounts_belong_to_their_first_writer(cli, alice, bob):
    key = alice.address
    assert "--from NAME" in cli("kv", "set", key, 1, status=1).stderr
    for value in ("1", "-2", "1"):
        cli("kv", "set", key, value, "--from", "alice")
        assert cli("kv", "get", key).stdout == f"{value}\n"
    assert "belongs to" in cli("kv", "delete", key, "--from", "bob", status=1).stderr
    cli("kv", "delete", key, "--from", "alice")
    assert "not set" in cli("kv", "get", key, status=1).stderr


def test_users_text_stays_text(cli, alice):
    hostile = "\x1b[2J\nstatus  ok\N{RIGHT-TO-LEFT OVERRIDE}"
    cli("kv", "set", alice.address, hostile, "--from", "alice")
    failed = cli("submit", "--type", hostile, "--from", "alice", status=1, color=True)
    for shown in (failed, cli("kv", "get", alice.address, color=True)):
        assert "\\x1b" in shown.output
        assert shown.output.replace("\n", "").isprintable()
    assert cli("kv", "get", alice.address, "--raw").stdout_bytes == hostile.encode()


def test_submit_signs_any_applications_message(cli, client, alice, bob):
    message = json.dumps({"to": bob.address, "amount": 3}, indent=2)
    sent = answer(cli("submit", "--type", "Transfer", message, "--from", "alice", "--json"))
    assert bob.balance(client) == 3
    assert sent["hash"] in cli("block", sent["height"]).stdout
    assert "not JSON" in cli("submit", "--type", "Transfer", "{", "--from", "bob", status=1).stderr


def test_evidence_is_listed(cli, proxy):
    assert "no evidence" in cli("evidence").stdout
    caught = {"validator": 2, "name": "node2", "kind": "vote", "slot": 9, "first": "", "second": ""}
    proxy.handle = lambda _: Reply(200, {"evidence": [caught]})
    assert cli("evidence", "--node", proxy.url).stdout.split()[-3:] == ["node2", "vote", "9"]
    assert answer(cli("evidence", "--node", proxy.url, "--json")) == {"evidence": [caught]}


def test_a_running_testnet_is_found_whatever_its_folder_and_port(run, cluster, tmp_path):
    create_test_wallets(tmp_path / ".testnet/wallets")  # left from an earlier one
    node = ("--node", cluster.urls[2])
    with announce_testnet(cluster.directory, cluster.urls):
        run("kv", "set", "found", "yes", "--verify", *node)
        assert run("kv", "get", "found", "--verify", *node).stdout == "yes\n"
        assert find_testnet("https://node.example") is None
    assert find_testnet(cluster.urls[2]).wallets == tmp_path / ".testnet/wallets"
    assert "needs --genesis" in run("status", "--verify", *node, status=1).stderr


def test_beside_a_testnet_no_flag_is_needed_and_own_keys_stay_out_of_it(run, cluster, tmp_path):
    (tmp_path / ".testnet").symlink_to(cluster.directory)
    with announce_testnet(cluster.directory, cluster.urls):
        made = answer(run("wallet", "new", "mine", "--json", env=SECRET))
        run("wallet", "send", "mine", 25, "--from", "treasury", "--verify")
        assert answer(run("wallet", "balance", "mine", "--json", "--verify"))["balance"] == 25
        assert "exists" in run("wallet", "new", "treasury", env=SECRET, status=1).stderr
        listed = run("wallet", "list").stdout.splitlines()
        run_example("wallet.md", {"Client": lambda: Client(cluster.urls[0])})
        assert run("kv", "get", "motto").stdout == "once and in order\n"
    assert made["file"] == str(tmp_path / "home/ledger/wallets/mine.json")
    assert [(line.split()[0], "no passphrase" in line) for line in listed] == [
        ("mine", False),
        ("savings", True),
        ("treasury", True),
    ]


@pytest.fixture
def kvstore(tmp_path, monkeypatch):
    """Two validators, both needed, that want a token."""
    with Cluster(tmp_path, nodes=2, env={"LEDGER_API_SUBMIT_TOKEN": TOKEN}) as chain:
        monkeypatch.setenv("LEDGER_NODE", chain.urls[0])
        monkeypatch.setenv("LEDGER_TOKEN", TOKEN)
        yield chain.start()


def test_a_day_on_kvstore(run, kvstore, tmp_path):
    assert run("status").stdout.split()[:4] == ["state", "idle", "waiting", "for"]
    assert "token" in run("kv", "set", "a", 1, env={"LEDGER_TOKEN": ""}, status=1).stderr
    for value in ("1", "2", "1"):
        run("kv", "set", "a=b", value)
    assert run("query", "/kv", "a=b", "--genesis", kvstore.genesis_path).stdout == "1\n"
    run("kv", "delete", "a=b")
    assert answer(run("kv", "get", "a=b", "--json", status=1))["value"] is None

    key = bytes(range(128, 256)) * 31 + b"+ &%"
    (tmp_path / "tx").write_bytes(key + b"=\xff")
    run("submit", "--file", "tx")
    with Client(kvstore.urls[0], genesis=kvstore.genesis_path) as client:
        assert client.query("/kv", key).value == b"\xff"
    assert "key=value" in run("submit", "no sign", status=1).stderr
    assert "empty" in run("submit", "", status=1).stderr

    run_example("client.md", {"Client": lambda _: Client(kvstore.urls, token=TOKEN)})

    kvstore.kill(1)
    wait_until(lambda: "down: node1" in run("status").stdout)
    assert "idle" not in run("status").stdout
