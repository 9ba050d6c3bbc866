"""Lists, dry runs and the application's description, from a real chain to the command line."""

import base64
import json
import shlex
from pathlib import Path

import pytest

from ledger import Client, Code, RefusedError, SetKey, Transfer, VerificationError
from ledger.wallet.signed_file import read_signed_file
from tests.support.cluster import PATIENCE_S, http

KEYS = [b"", b" a+b&c", b"\x1b[2J", b"\xc3\xa9", b"\xff\x00"]


@pytest.fixture
def stem(client, alice):
    """The prefix of five keys that are this test's own."""
    stem = alice.address.encode()
    for key in KEYS:
        alice.send(client, SetKey(key=stem + key, value=key + b"!"), wait="accepted")
    alice.transfer(client, alice.address, 1)
    return stem


@pytest.mark.parametrize("reverse", [False, True])
def test_a_verifying_client_pages_through_keys_of_any_bytes(cluster, client, stem, reverse):
    height, found, after = client.status().height, [], None
    with Client(cluster.urls[1], genesis=cluster.genesis_path, timeout_s=PATIENCE_S) as verifying:
        for size in (2, 2, 1):
            page = verifying.scan(
                "/kv", stem, after=after, reverse=reverse, limit=2, min_height=height
            )
            assert len(page.items) == size
            found, after = found + [(each.key, each.value) for each in page.items], page.next
    assert after is None
    assert found == [(stem + key, key + b"!") for key in sorted(KEYS, reverse=reverse)]


LIES = {
    "a value": lambda page: page["items"][0].update(value="eA=="),
    "no proof": lambda page: page["items"][0].pop("proof"),
    "no header": lambda page: page.pop("header"),
    "the order": lambda page: page["items"].reverse(),
    "a repeat": lambda page: page["items"].insert(0, page["items"][0]),
    "a page without end": lambda page: page.update(items=[], next="eA=="),
}


def test_a_page_that_was_tampered_with_is_not_believed(cluster, proxy, stem):
    for lie in LIES.values():
        proxy.alter("/v1/scan", lie)
        with (
            Client(proxy.url, genesis=cluster.genesis_path) as verifying,
            pytest.raises(VerificationError),
        ):
            verifying.scan("/kv", stem)


def test_bad_requests_are_named(cluster, client):
    with pytest.raises(RefusedError, match="did you mean '/kv'"):
        client.scan("/kvs")
    for path, body, words in (
        ("/v1/scan?path=/kv&limit=1001", None, "`limit`"),
        ("/v1/scan?path=/kv&cursor=YQ==", None, "`cursor` of the page before"),
        ("/v1/scan?path=/kv&cursor=61&after=a", None, "not both"),
        ("/v1/scan", None, "`path`"),
        ("/v1/txs/simulate", b"", "empty"),
    ):
        status, answer = http(cluster.urls[0] + path, body)
        assert (status, words in answer["error"]["message"]) == (400, True)


def test_a_dry_run_changes_nothing_and_gives_the_node_nothing_to_send(client, proxy, alice, bob):
    with Client(proxy.url) as watched:
        tried = alice.simulate(watched, Transfer(to=bob.address, amount=7))
    assert (tried.code, tried.fee, bob.balance(client)) == (0, 0, 0)
    with pytest.raises(RefusedError) as refusal:
        client.submit(proxy.requests[-1].body)
    assert refusal.value.result_code == Code.BAD_SIGNATURE
    assert alice.transfer(client, bob.address, 7).events == tried.events


def test_the_list_commands(cli, stem, cluster):
    prefix = stem.decode()
    listed = cli("kv", "list", prefix, "--limit", 3, "--genesis", cluster.genesis_path)
    assert listed.stdout.splitlines() == [
        f"{prefix}\t!",
        f"{prefix}\\x1b[2J\t\\x1b[2J!",
        f"{prefix} a+b&c\t a+b&c!",
    ]
    assert f"--after '{prefix} a+b&c'" in listed.stderr
    rest = json.loads(cli("scan", "/kv", prefix, "--after", f"{prefix} a+b&c", "--json").stdout)
    assert [base64.b64decode(each["key"]) for each in rest["items"]] == [stem + k for k in KEYS[3:]]
    assert rest["next"] is None
    assert "no such keys" in cli("kv", "list", prefix + "absent").stderr


def test_what_a_listing_prints_can_be_typed_back(cli, stem):
    hinted, by_cursor, hint, cursor = [], [], [], []
    for _ in KEYS:
        listed = cli("kv", "list", stem.decode(), "--limit", 1, *hint)
        hinted.append(listed.stdout.split("\t")[0])
        hint = shlex.split(listed.stderr.partition("go on")[2])
        page = json.loads(cli("scan", "/kv", stem.decode(), "--limit", 1, "--json", *cursor).stdout)
        by_cursor.append(base64.b64decode(page["items"][0]["key"]))
        for command in (("kv", "get"), ("query", "/kv")):
            value = json.loads(cli(*command, hinted[-1], "--json").stdout)["value"]
            assert base64.b64decode(value) == by_cursor[-1].removeprefix(stem) + b"!"
        cursor = ["--cursor", page["cursor"]]
    assert (by_cursor, hint, page["cursor"]) == ([stem + key for key in sorted(KEYS)], [], None)
    assert cli("kv", "list", stem.decode() + r"\xFF").stdout.startswith(hinted[-1])


def test_the_cursor_goes_back_into_a_url_as_it_came(client, stem):
    url = f"{client.node}/v1/scan?path=/kv&prefix={stem.decode()}&limit=1&reverse=true"
    pages = [http(url)[1]]
    while cursor := pages[-1]["cursor"]:
        pages.append(http(f"{url}&cursor={cursor}")[1])
    keys = [base64.b64decode(page["items"][0]["key"]) for page in pages]
    assert keys == [stem + key for key in sorted(KEYS, reverse=True)]


def test_each_command_that_sends_has_a_dry_run(cli, client, proxy, alice, bob):
    cli("wallet", "sign", "bob", 5, "--from", "alice", "--out", "signed.json")
    Path("signed.bin").write_bytes(read_signed_file(Path("signed.json")))
    for command in (
        ("submit", "--type", "Transfer", '{"to": "bob", "amount": 5}', "--from", "alice"),
        ("submit", "--file", "signed.bin"),
        ("wallet", "send", "bob", 5, "--from", "alice"),
        ("wallet", "broadcast", "signed.json"),
        ("kv", "set", alice.address, "v", "--from", "alice"),
    ):
        shown = cli(*command, "--dry-run", "--node", proxy.url)
        assert proxy.requests[-1].body.endswith(bytes(64))
        assert f"tx sender={alice.address}" in shown.stdout
        assert "nothing was sent" in shown.stderr
    failed = cli("wallet", "send", "bob", 5000, "--from", "alice", "--dry-run", "--json", status=1)
    assert json.loads(failed.stdout)["code"] == Code.INSUFFICIENT_FUNDS
    assert alice.history(client)[1:] == []


def test_the_application_describes_itself(cli, client):
    assert client.describe().messages["Transfer"] == Transfer.model_json_schema()
    assert "DeleteKey  {key: base64url}" in cli("app", "describe").stdout
    assert not json.loads(cli("app", "describe", "--json").stdout)["queries"]["/kv"]["computed"]
