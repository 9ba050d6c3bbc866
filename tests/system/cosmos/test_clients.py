"""The Cosmos SDK's command line and CosmJS on four validators, against the same on CometBFT."""

import json
import shutil
import subprocess
from base64 import b64decode
from pathlib import Path

import pytest

from tests.support.cluster import PATIENCE_S
from tests.support.outside import get, hash_of, post, result
from tests.system.cosmos import sdk
from tests.system.cosmos.senders import SINK

pytestmark = sdk.MARKS

STARGATE = "@cosmjs/stargate@0.39.0"
BURST = 40
SEND = ("bank", "send", "alice", SINK, "1stake")


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    return sdk.Chain(tmp_path_factory.mktemp("clients"), 4, accounts=["alice"], senders=1)


@pytest.fixture(scope="module")
def stargate(chain):
    assert shutil.which("npm"), "this test needs Node.js 20 or newer, with npm"
    install = ["npm", "install", "--prefix", chain.directory, "--ignore-scripts", "--no-audit"]
    subprocess.run([*install, STARGATE], check=True)
    script = shutil.copy(Path(__file__).with_name("stargate_client.cjs"), chain.directory)

    def gas_of_sends(url):
        command = ["node", script, url, chain.senders[0].secret.hex(), SINK, str(BURST)]
        done = subprocess.run(command, stdout=subprocess.PIPE, timeout=PATIENCE_S, check=True)
        return json.loads(done.stdout)

    return gas_of_sends


@pytest.fixture(scope="module")
def reference(chain, stargate):
    """What CometBFT answers. An account's first send costs more; all later ones are alike."""
    with chain.on_cometbft("500ms") as (url, *_):
        first, later = chain.transact(url, "alice", *SEND), chain.transact(url, "alice", *SEND)
        return {
            "sends": (first, later),
            "stargate": stargate(url),
            "genesis": result(get(url, "genesis"))["genesis"],
            "parameters": chain.query(url, "consensus", "params"),
            "block 2": result(get(url, "block_results", height=2)),
            "refusal": sdk.offer(url, chain.senders[0].send(sequence=999)),
            "proof": proof_of_supply(url),
        }


@pytest.fixture(scope="module")
def urls(chain, reference):
    with chain.on_ledger() as cluster:
        yield sdk.started(cluster).urls


@pytest.fixture(scope="module")
def first_send(chain, urls):
    return chain.transact(urls[0], "alice", *SEND)


def proof_of_supply(url):
    key = b"\0stake".hex()
    asked = post(url, "abci_query", path="/store/bank/key", data=key, height="2", prove=True)
    return result(asked)["response"]


def outcome(sent):
    return [sent[name] for name in ("code", "data", "gas_wanted", "gas_used")]


def test_the_command_line_sends_a_burst_with_the_gas_of_cometbft(
    chain, urls, first_send, reference
):
    first, later = reference["sends"]
    assert outcome(first_send) == outcome(first)
    hashes = []
    for sequence in range(1, BURST + 1):
        checked = chain.broadcast(urls[0], "alice", *SEND, "--sequence", sequence)
        assert checked["code"] == 0, checked
        hashes.append(checked["txhash"])
    sdk.wait_for_success(urls[3], hashes[-1])
    sender = f"message.sender='{chain.addresses['alice']}'"
    found = chain.query(urls[3], "txs", "--query", sender, "--limit", 100)["txs"]
    assert [each["txhash"] for each in found] == [first_send["txhash"], *hashes]
    assert [outcome(each) for each in found[1:]] == [outcome(later)] * BURST


def test_stargate_sends_a_burst_with_the_gas_of_cometbft(urls, stargate, reference):
    assert len(reference["stargate"]) == 1 + BURST
    assert stargate(urls[1]) == reference["stargate"]


def test_the_command_line_reads_blocks_and_past_state(chain, urls, first_send):
    url, height, alice = urls[0], int(first_send["height"]), chain.addresses["alice"]
    assert chain.balance(url, alice, "--height", height - 1) == sdk.FUNDS
    assert chain.balance(url, alice, "--height", height) == sdk.FUNDS - 1
    block = chain.query(url, "block", "--type=height", height)
    assert [hash_of(b64decode(tx)) for tx in block["data"]["txs"]] == [first_send["txhash"]]
    block_hash = result(get(url, "block", height=height))["block_id"]["hash"]
    assert chain.query(url, "block", "--type=hash", block_hash) == block
    query = f"block.height={height} AND mint.mode='BeginBlock'"
    assert chain.query(url, "blocks", "--query", query)["blocks"] == [block]
    (executed,) = chain.query(url, "block-results", height)["txs_results"]
    assert str(executed["gas_used"]) == first_send["gas_used"]
    assert len(chain.query(url, "comet-validator-set")["validators"]) == 4


def test_a_query_that_the_sdk_answers_by_calling_the_node(chain, urls, first_send):
    block = chain.query(urls[0], "consensus", "comet", "block-by-height", first_send["height"])
    assert block["sdk_block"]["header"]["time"].startswith(first_send["timestamp"].rstrip("Z"))


def test_the_application_is_told_what_cometbft_tells_it(chain, urls, reference):
    assert chain.query(urls[0], "consensus", "params") == reference["parameters"]
    ours, theirs = result(get(urls[0], "genesis"))["genesis"], reference["genesis"]
    for name in ("chain_id", "consensus_params", "app_state"):
        assert ours[name] == theirs[name]
    assert ours["genesis_time"].rstrip("0Z") == theirs["genesis_time"].rstrip("0Z")


def test_block_events_refusals_and_proofs_are_those_of_cometbft(chain, urls, reference):
    # CometBFT's last commit may lack a validator, which would change the rewards.
    def unconditional(results):
        return [each for each in results["finalize_block_events"] if each["type"] == "mint"]

    ours = unconditional(result(get(urls[2], "block_results", height=2)))
    assert ours == unconditional(reference["block 2"]) != []

    refusal = sdk.offer(urls[2], chain.senders[0].send(sequence=999))
    assert (refusal["code"], refusal["codespace"]) == (32, "sdk")
    assert refusal.keys() == reference["refusal"].keys()

    ours, theirs = proof_of_supply(urls[2]), reference["proof"]
    assert ours | {"proofOps": None} == theirs | {"proofOps": None}
    steps = [[(op["type"], op["key"]) for op in each["proofOps"]["ops"]] for each in (ours, theirs)]
    assert steps[0] == steps[1]
