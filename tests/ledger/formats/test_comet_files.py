"""CometBFT's genesis and key files, as a chain is founded on them."""

import json
import time
from base64 import b64encode

import pytest
from nacl.signing import SigningKey

from ledger.errors import LedgerError
from ledger.formats.comet_files import read_comet_genesis, read_signing_seed
from ledger.home.folder import Home
from tests.support.operators import fails, invoke

SEED = bytes(range(32))
KEY = bytes(SigningKey(SEED).verify_key)
PUBLIC = {"type": "tendermint/PubKeyEd25519", "value": b64encode(KEY).decode()}
PRIVATE = {"type": "tendermint/PrivKeyEd25519", "value": b64encode(SEED + KEY).decode()}
PARAMS = {"block": {"max_bytes": "1000", "max_gas": "50"}}
LISTED = [{"pub_key": PUBLIC, "power": "10", "name": ""}]
GENESIS = {
    "genesis_time": "2023-11-14T22:13:20.250000007Z",
    "chain_id": "their-chain",
    "initial_height": "0",
    "app_state": {"supply": 2**70},
}


@pytest.fixture
def saved(tmp_path):
    def save(fields, name="file.json"):
        (tmp_path / name).write_text(json.dumps(fields))
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "layout",
    [
        {"consensus_params": PARAMS, "validators": LISTED},
        {"consensus": {"params": PARAMS, "validators": LISTED}},
    ],
    ids=["CometBFT", "Cosmos SDK"],
)
def test_a_testnet_is_founded_on_both_files(tmp_path, saved, layout):
    made = invoke(
        *("testnet", "--nodes", 1, "--init-only", "--dir", tmp_path / "net"),
        *("--app", f"unix://{tmp_path}/app", "--comet-genesis", saved(GENESIS | layout)),
        *("--validator-key", saved({"pub_key": PUBLIC, "priv_key": PRIVATE}, "key.json")),
    )
    assert (made.exit_code, "no vote" in made.stderr) == (0, False), made.output
    genesis = Home(tmp_path / "net/node0").load_genesis()
    assert (genesis.chain_id, genesis.app_state) == ("their-chain", {"supply": 2**70})
    assert (genesis.time_ms, genesis.abci.time_extra_ns) == (1_700_000_000_250, 7)
    assert genesis.abci.consensus_params.block.model_dump() == {"max_bytes": 1000, "max_gas": 50}
    assert [(each.verify_key, each.power) for each in genesis.abci.validators] == [(KEY, 10)]
    assert genesis.validators[0].verify_key == KEY


def test_a_genesis_is_read_as_leniently_as_cometbft_reads_it(saved):
    params = {
        "block": {"max_bytes": "1000", "time_iota_ms": "1000"},
        "evidence": {"max_age_num_blocks": "5", "max_age_duration": "6", "max_bytes": None},
        "validator": None,
        "version": {"app_version": "3"},
        "synchrony": {"precision": "505000000"},
    }
    moment = "2023-11-14T23:13:20.2500000079+01:00"
    file = saved(GENESIS | {"consensus_params": params, "genesis_time": moment, "app_name": "simd"})
    file.write_text(file.read_text().replace('"supply"', '"supply": 1, "supply"'))
    genesis = read_comet_genesis(file)
    assert genesis.abci.consensus_params.model_dump() == {
        "block": {"max_bytes": 1000, "max_gas": 0},
        "evidence": {"max_age_num_blocks": 5, "max_age_duration": 6, "max_bytes": 0},
        "validator": {"pub_key_types": ("ed25519",)},
        "version": {"app": 0},
    }
    assert (genesis.time_ms, genesis.abci.time_extra_ns) == (1_700_000_000_250, 7)
    assert genesis.app_state == {"supply": 2**70}


def test_a_genesis_may_be_as_a_nodes_rpc_gave_it(saved):
    answer = {"jsonrpc": "2.0", "id": -1, "result": {"genesis": GENESIS}}
    assert read_comet_genesis(saved(answer)) == read_comet_genesis(saved(GENESIS))


@pytest.mark.parametrize("unset", [{}, {"genesis_time": "0001-01-01T00:00:00Z"}])
def test_a_genesis_without_a_time_gets_that_of_the_founding(tmp_path, saved, unset):
    options = ("--nodes", 1, "--init-only", "--dir", tmp_path / "net", "--app", "unix://app")
    options += ("--comet-genesis", saved({"chain_id": "timeless"} | unset))
    began_ms = time.time_ns() // 1_000_000
    assert [invoke("testnet", *options).exit_code for _ in range(2)] == [0, 0]
    assert Home(tmp_path / "net/node0").load_genesis().time_ms >= began_ms


def test_a_validator_without_a_node_draws_a_warning(tmp_path, saved):
    options = ("--comet-genesis", saved(GENESIS | {"validators": LISTED}), "--init-only")
    options += ("--nodes", 1, "--dir", tmp_path / "net")
    assert "is for an ABCI application" in fails("testnet", *options)
    assert PUBLIC["value"] in invoke("testnet", *options, "--app", f"unix://{tmp_path}/app").stderr


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"chain_id": 3}, "chain_id must be text"),
        ({"genesis_time": "yesterday"}, "must be like 2025-01-31"),
        ({"initial_height": "-5"}, "initial_height is '-5'"),
        ({"consensus_params": {"abci": {"vote_extensions_enable_height": "1"}}}, "vote extensions"),
        ({"consensus_params": {"block": {"max_bytes": "1", "max_gas": "-2"}}}, "block.max_gas"),
        ({"validators": [{"pub_key": PUBLIC}]}, "needs a power"),
    ],
)
def test_a_genesis_that_cannot_be_honoured_is_refused(saved, changes, cause):
    with pytest.raises(LedgerError, match=cause):
        read_comet_genesis(saved(GENESIS | changes))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"priv_key": PRIVATE}, "not node_key.json"),
        ({"priv_key": {"type": "tendermint/PrivKeySecp256k1"}}, "must be Ed25519"),
        ({"pub_key": PUBLIC, "priv_key": PRIVATE | {"value": PRIVATE["value"][4:]}}, "damaged"),
        (GENESIS, 'no "priv_key"'),
    ],
)
def test_a_wrong_key_file_is_refused_without_showing_it(saved, fields, cause):
    with pytest.raises(LedgerError, match=cause) as refusal:
        read_signing_seed(saved(fields))
    assert PRIVATE["value"][8:24] not in str(refusal.value)
