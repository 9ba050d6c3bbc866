"""What people type and save works, or is refused for its true cause."""

import json
import subprocess
import sys

import pytest
from nacl.signing import SigningKey

from ledger.wallet.keyfile import KeyFile
from tests.support.cluster import Cluster, http
from tests.support.operators import fails, invoke, succeeds

TOKENLESS = """
from ledger import Message, Refused, SignedApplication, handles

class Say(Message):
    text: str

class Notes(SignedApplication):
    @handles(Say)
    def say(self, sender, message):
        if message.text == "no":
            raise Refused("a reason of its own")
        self.state.set("said", message.text)
"""


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notes")
    (folder / "notes.py").write_text(TOKENLESS)
    with Cluster(folder, nodes=1, app=f"{folder}/notes.py:Notes") as cluster:
        yield cluster.start()


@pytest.fixture
def on_chain(chain, monkeypatch, tmp_path):
    monkeypatch.setenv("LEDGER_NODE", chain.urls[0])
    monkeypatch.setenv("LEDGER_WALLETS", str(chain.directory / "wallets"))
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_message_file_may_have_any_unicode_encoding(chain, on_chain, tmp_path, encoding):
    (tmp_path / "m").write_text(f'{{\n"text": "Zoë {encoding}"\n}}\n', encoding, newline="\r\n")
    succeeds("submit", "--type", "Say", "--file", "m")
    assert chain.query(0, "/said").decode() == f"Zoë {encoding}"


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ("{text: hi}", "did a shell remove them"),
        ('{"text": "\udce9"}', "not valid UTF-8"),
        ('{"text": "hi"\n// to all\n}', "JSON has no comments (line 2, column 1)"),
    ],
)
def test_a_mangled_message_is_explained(on_chain, message, cause):
    assert cause in fails("submit", "--type", "Say", message)


@pytest.mark.parametrize(
    "command",
    [
        "submit --file empty.json",
        "submit --type Say --file empty.json",
        "wallet broadcast empty.json",
        "wallet balance empty --wallets .",
        "status --genesis empty.json",
        "genesis show empty.json",
        "testnet --init-only --app-state empty.json",
    ],
)
def test_an_empty_file_is_called_empty(on_chain, tmp_path, command):
    (tmp_path / "empty.json").touch()
    assert "empty.json is empty" in fails(*command.split())


def test_a_file_of_another_kind_is_named(chain, on_chain):
    assert "it is a ledger-genesis file" in fails("wallet", "broadcast", chain.genesis_path)


def test_a_failure_gives_its_reason_once(on_chain):
    result = invoke("submit", "--type", "Say", '{"text": "no"}')
    assert (result.exit_code, result.output.count("a reason of its own")) == (1, 1)
    assert "a reason of its own" in result.stderr


def test_unsigned_bytes_for_a_signed_application_get_advice(on_chain):
    assert "--type CLASS" in fails("submit", '{"text": "hi"}')


def test_a_search_for_a_wallets_name_gives_its_address(chain, on_chain):
    address = KeyFile.read(chain.directory / "wallets/savings.json").address
    assert f"write tx.sender={address}" in invoke("search", "tx.sender=savings").output


def test_the_latest_block_can_be_named(on_chain):
    succeeds("submit", "--type", "Say", '{"text": "hi"}')
    assert succeeds("block", "latest") == succeeds("block")
    assert "from 0 up" in fails("block", "-1")


def test_a_chain_without_tokens_has_no_balance(on_chain):
    assert "this chain has no tokens" in fails("wallet", "balance", "treasury")


def test_a_mistyped_query_path_is_not_taken_for_an_absent_value(on_chain):
    succeeds("submit", "--type", "Say", '{"text": "hi"}')
    mistyped = invoke("query", "/siad").stderr
    assert "Nothing is stored under /siad; did you mean '/said'?" in mistyped
    assert "Paths in use: /app, /nonce, /said" in mistyped
    assert "Nothing is stored" not in invoke("query", "/nonce", "nobody").stderr


def test_a_node_may_be_named_as_cometbft_names_it(chain):
    assert chain.urls[0] in succeeds("status", "--node", chain.urls[0].replace("http", "tcp"))


def test_the_wrong_scheme_is_named(chain):
    https = chain.urls[0].replace("http", "https")
    assert "does not speak TLS; try http://" in fails("status", "--node", https)
    peer_port = f"127.0.0.1:{chain.peer_port(0)}"
    assert "https://, or this is its peer port" in fails("status", "--node", peer_port)


@pytest.mark.parametrize(
    ("path", "advice"),
    [
        ("/v1/blocks/first", "A height, `latest`, or a block's hash"),
        ("/v1/txs/0xzz", "`hash`: it must be pairs of hexadecimal digits"),
        ("/v1/txs?event=colour", "type.key=value"),
        ("/v1/txs?event=a.b=c&after=7", "`HEIGHT:INDEX`"),
        ("/v1/query?path=/said&min_hieght=1", "did you mean 'min_height'?"),
    ],
)
def test_a_bad_parameter_is_explained_in_words(chain, path, advice):
    status, body = http(chain.urls[0] + path)
    assert status == 400
    assert advice in body["error"]["message"]


@pytest.mark.parametrize(
    ("key", "advice"),
    [("adress", "did you mean 'address'?"), ("zzz", "the keys here are name, address")],
)
def test_an_unknown_key_deep_in_a_genesis_comes_first_with_advice(chain, tmp_path, key, advice):
    genesis = json.loads(chain.genesis_path.read_text())
    genesis["validators"][0][key] = genesis["validators"][0].pop("address")
    (tmp_path / "genesis.json").write_text(json.dumps(genesis))
    first_line = fails("genesis", "show", tmp_path / "genesis.json").splitlines()[0]
    assert f"unknown key 'validators.0.{key}'; {advice}" in first_line


def test_an_unknown_key_deep_in_the_accounts_state_gets_advice(on_chain, tmp_path):
    (tmp_path / "state.json").write_text('{"fee": {"perbyte": 1}}')
    problem = fails("testnet", "--init-only", "--nodes", 1, "--app-state", "state.json")
    assert "unknown key 'fee.perbyte'; did you mean 'per_byte'?" in problem


SHORT_OF_MEMORY = """
import psutil, resource, cli.main, cli.wallet
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**27, -1))
cli.main.ledger()
"""


def test_too_little_memory_is_not_a_wrong_passphrase(tmp_path, monkeypatch):
    KeyFile.create(tmp_path, "old", SigningKey.generate(), "secret")
    monkeypatch.setenv("LEDGER_PASSPHRASE", "secret")
    for typed in ("new young", "sign old 1 --from old --chain-id c --nonce 0"):
        command = [sys.executable, "-c", SHORT_OF_MEMORY, "wallet", *typed.split()]
        done = subprocess.run([*command, "--wallets", tmp_path], capture_output=True, text=True)
        assert done.stderr.startswith("Error: there is not enough memory"), done.stderr
        assert "256 MiB" in done.stderr
    assert not (tmp_path / "young.json").exists()
