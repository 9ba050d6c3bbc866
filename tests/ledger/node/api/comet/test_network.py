"""What CometBFT's RPC says of the network as a whole: its peers and its genesis."""

import json
from base64 import b64decode

import pytest

from ledger.formats.comet_files import read_comet_genesis
from ledger.util.textfile import MAX_FILE_BYTES
from tests.support.cluster import Cluster, wait_until
from tests.support.outside import complaint, get, result
from tests.support.scripted_server import ScriptedServer

pytestmark = pytest.mark.slow


def test_net_info_lists_the_peers_that_have_a_link(tmp_path):
    with Cluster(tmp_path) as cluster:
        url = cluster.start(0, 1, 2).urls[0]
        wait_until(lambda: result(get(url, "net_info"))["n_peers"] == "2")
        peers = result(get(url, "net_info"))["peers"]
        theirs = [result(get(each, "status"))["node_info"] for each in cluster.urls[1:3]]
        assert [peer["node_info"] for peer in peers] == theirs
        assert {peer["remote_ip"] for peer in peers} == {"127.0.0.1"}


def test_a_chain_runs_on_a_large_genesis_and_serves_it_in_chunks(tmp_path):
    state = {"contracts": ["c" * 2**20] * (MAX_FILE_BYTES // 2**20 + 1), "supply": 2**70}
    key = {"type": "tendermint/PubKeyEd25519", "value": "A" * 43 + "="}
    fields = {"chain_id": "a", "app_state": state, "validators": [{"pub_key": key, "power": "1"}]}
    (file := tmp_path / "large.json").write_text(json.dumps(fields))
    source = read_comet_genesis(file)
    with (
        ScriptedServer() as server,
        Cluster(tmp_path, nodes=1, app=server.address, comet_genesis=source) as cluster,
    ):
        url = cluster.start().urls[0]
        init_chain = server.requests["init_chain"]
        assert json.loads(init_chain.app_state_bytes) == state
        assert "use the genesis_chunked API" in complaint(get(url, "genesis"))
        chunks = [result(get(url, "genesis_chunked", chunk=number)) for number in range(5)]
        assert [(each["chunk"], each["total"]) for each in chunks] == [(n, "5") for n in "01234"]
        served = json.loads(b"".join(b64decode(each["data"]) for each in chunks))
        assert served["app_state"] == cluster.get(0, "/v1/genesis")["app_state"] == state
        assert "from 0 to 4" in complaint(get(url, "genesis_chunked", chunk=5))
