"""All that an ABCI application answers, as CometBFT's RPC serves it from a real node."""

import time
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import aiohttp
import pytest
from abci import types

from ledger.formats.abci_params import AbciParams
from ledger.formats.comet_files import CometGenesis
from ledger.node.api.comet.block_search import BLOCKS_PER_READ
from ledger.node.core.reading import MAX_READS_IN_FLIGHT
from tests.support.cluster import PATIENCE_S, Cluster, wait_until
from tests.support.outside import complaint, get, hash_of, post, result
from tests.support.scripted_server import HANG_UP, ScriptedServer

HEIGHTS = range(1, 3 * BLOCKS_PER_READ)
OUTSIDER = bytes(range(32))


def finalize(request):
    clock = {"height": request.height, "parity": "odd" if request.height % 2 else "even"}
    attributes = [types.EventAttribute(key, str(value)) for key, value in clock.items()]
    executed = types.ExecTxResult(5, info="note", gas_wanted=9, gas_used=7, codespace="bank")
    return types.ResponseFinalizeBlock(
        events=[types.Event("clock", attributes)],
        tx_results=[executed for _ in request.txs],
        validator_updates=[types.ValidatorUpdate(types.PublicKey(ed25519=OUTSIDER), 3)]
        if request.height == 2
        else [],
        consensus_param_updates=types.ConsensusParams(block=types.BlockParams(5000, -1))
        if request.height == 2
        else None,
    )


@pytest.fixture(scope="module")
def server():
    with ScriptedServer() as server:
        server.answers = {
            "finalize_block": finalize,
            "check_tx": lambda request: types.ResponseCheckTx(
                code=4 * (request.tx == b"bad"), codespace="auth"
            ),
            "prepare_proposal": lambda request: types.ResponsePrepareProposal(
                [tx for tx in request.txs if tx != b"omitted"]
            ),
        }
        yield server


@pytest.fixture(scope="module")
def cluster(server, tmp_path_factory):
    directory, env = tmp_path_factory.mktemp("abci"), {"LEDGER_EMPTY_BLOCK_INTERVAL": "20ms"}
    with Cluster(directory, nodes=1, app=server.address, env=env).start() as cluster:
        wait_until(lambda: cluster.height(0) >= HEIGHTS[-1])
        yield cluster


@pytest.fixture(scope="module")
def url(cluster):
    return cluster.urls[0]


def test_gas_codespace_and_info_are_served_and_a_wish_for_proof_is_ignored(url):
    sent = result(get(url, "broadcast_tx_commit", tx='"costly"'))
    found = result(get(url, "tx", hash="0x" + sent["hash"], prove="true"))
    details = [found["tx_result"][name] for name in ("gas_wanted", "gas_used", "codespace", "info")]
    assert details == ["9", "7", "bank", "note"]
    query = f"tx.height={sent['height']}"
    assert result(post(url, "tx_search", query=query, prove=True))["txs"] == [found]
    assert result(get(url, "broadcast_tx_sync", tx='"bad"'))["codespace"] == "auth"


def test_the_consensus_parameters_follow_the_applications_updates(url):
    founding = result(get(url, "genesis"))["genesis"]["consensus_params"]
    updated = founding | {"block": {"max_bytes": "5000", "max_gas": "-1"}}
    answers = [result(get(url, "consensus_params", height=height)) for height in (1, 2, 3)]
    assert [each["consensus_params"] for each in answers] == [founding, founding, updated]
    assert result(get(url, "consensus_params"))["consensus_params"] == updated
    assert "height must be from 1 to" in complaint(get(url, "consensus_params", height=0))


def test_abci_info_passes_on_what_the_application_says_of_itself(server, url):
    server.answers["info"] = types.ResponseInfo("shop", "v1.2", 7, last_block_height=1)
    info = result(get(url, "abci_info"))["response"]
    del server.answers["info"]
    assert (info["data"], info["version"], info["app_version"]) == ("shop", "v1.2", "7")


def test_check_tx_gives_the_verdict_and_submits_nothing(url):
    verdicts = [result(get(url, "check_tx", tx=tx)) for tx in ('"good"', '"bad"')]
    assert [(each["code"], each["codespace"]) for each in verdicts] == [(0, "auth"), (4, "auth")]
    result(get(url, "broadcast_tx_commit", tx='"sent after it"'))
    assert "not found" in complaint(get(url, "tx", hash="0x" + hash_of(b"good")))


def test_a_query_passes_its_height_in_and_the_proof_out(server, url):
    server.answers["query"] = lambda request: types.ResponseQuery(
        height=request.height,
        codespace="store",
        proof_ops=types.ProofOps([types.ProofOp("iavl", b"k", b"path")] * request.prove),
    )
    response = result(post(url, "abci_query", data="6b", height="3", prove=True))["response"]
    assert (response["height"], response["codespace"]) == ("3", "store")
    assert response["proofOps"] == {"ops": [{"type": "iavl", "key": "aw==", "data": "cGF0aA=="}]}


def test_an_application_may_call_the_node_to_answer_a_query(server, cluster, url):
    server.answers["query"] = lambda _: types.ResponseQuery(
        log=result(get(url, "block_results", height=1))["height"], value=b"found"
    )
    clients = 2 * MAX_READS_IN_FLIGHT
    with ThreadPoolExecutor(clients) as pool:
        asked = [pool.submit(post, url, "abci_query", data="6b") for _ in range(clients)]
        assert cluster.query(0, "/any", b"k") == b"found"
        assert {result(each.result())["response"]["log"] for each in asked} == {"1"}


def test_blocks_and_headers_are_found_by_hash(url):
    block = result(get(url, "block", height=2))
    block_hash, header = block["block_id"]["hash"], {"header": block["block"]["header"]}
    assert result(get(url, "block_by_hash", hash="0x" + block_hash)) == block
    assert result(post(url, "header_by_hash", hash=block_hash)) == header
    assert result(get(url, "header", height=2)) == header
    assert result(post(url, "block_by_hash", hash=b64encode(bytes(32)).decode()))["block"] is None
    assert result(post(url, "header_by_hash", hash="00" * 32)) == {"header": None}


def test_a_blocks_events_and_validator_updates_are_served(cluster, url):
    results = result(get(url, "block_results", height=2))
    ((event,), (update,)) = results["finalize_block_events"], results["validator_updates"]
    assert (event["type"], event["attributes"][1]["value"]) == ("clock", "even")
    assert update["pub_key"]["Sum"]["value"] == {"ed25519": b64encode(OUTSIDER).decode()}
    mismatch = cluster.get(0, "/v1/status")["validator_mismatch"]
    assert mismatch == {"only_in_application": [OUTSIDER.hex()], "only_in_committee": []}


@pytest.mark.parametrize("order_by", ["asc", "desc", ""])
@pytest.mark.parametrize(
    ("query", "heights"),
    [
        ("block.height>3", HEIGHTS[3:]),
        ("clock.parity='odd'", HEIGHTS[::2]),
        ("clock.parity='odd' AND clock.height='7'", [7]),
        ("clock.parity='even' AND clock.height>4", HEIGHTS[5::2]),
        ("clock.height>=2", HEIGHTS[1:]),
        ("clock.parity='neither'", []),
    ],
    ids=str,
)
def test_block_search_pages_through_exactly_what_matches(url, query, heights, order_by):
    ordered = list(heights)[:: 1 if order_by == "asc" else -1]
    asked = {"query": f"{query} AND block.height<={HEIGHTS[-1]}", "order_by": order_by}
    for page, start in enumerate(range(0, len(ordered) or 1, 20), 1):
        found = result(post(url, "block_search", page=str(page), per_page="20", **asked))
        on_page = [int(each["block"]["header"]["height"]) for each in found["blocks"]]
        assert (on_page, found["total_count"]) == (ordered[start : start + 20], str(len(ordered)))


def test_a_blocks_own_events_find_no_transaction(url):
    result(get(url, "broadcast_tx_commit", tx='"bystander"'))
    for parity in ("odd", "even"):
        assert result(post(url, "tx_search", query=f"clock.parity='{parity}'"))["txs"] == []


async def test_a_subscription_picks_blocks_by_their_events(url):
    query = "tm.event='NewBlock' AND clock.parity='odd'"
    async with aiohttp.ClientSession() as session, session.ws_connect(f"{url}/websocket") as link:
        await link.send_json({"id": 1, "method": "subscribe", "params": {"query": query}})
        _, *events = [result(await link.receive_json(timeout=PATIENCE_S)) for _ in range(3)]
    assert [int(each["events"]["clock.height"][0]) % 2 for each in events] == [1, 1]
    assert events[0]["data"]["value"]["result_finalize_block"]["events"][0]["type"] == "clock"


def test_what_is_omitted_stays_unconfirmed_until_a_recheck_fails(server, cluster, url):
    sent, height = result(get(url, "broadcast_tx_sync", tx='"omitted"')), cluster.height(0)
    wait_until(lambda: cluster.height(0) > height + 3)
    listed = result(get(url, "unconfirmed_txs"))
    assert listed == {"n_txs": "1", "total": "1", "total_bytes": "7", "txs": ["b21pdHRlZA=="]}
    admit = server.answers["check_tx"]
    server.answers["check_tx"] = types.ResponseCheckTx(code=32)
    wait_until(lambda: not result(get(url, "unconfirmed_txs"))["txs"])
    server.answers["check_tx"] = admit
    assert sent["hash"] == hash_of(b"omitted")
    assert "refused with code 32" in complaint(get(url, "tx", hash="0x" + sent["hash"]))


def test_a_node_killed_in_mid_block_does_not_send_that_block_again(tmp_path):
    finalized, is_over = [], Event()

    def hang(request):
        finalized.append(request.height)
        is_over.wait(PATIENCE_S)
        return HANG_UP

    with ScriptedServer() as server, Cluster(tmp_path, nodes=1, app=server.address) as cluster:
        server.answers["finalize_block"] = hang
        cluster.launch(0)
        wait_until(lambda: finalized)
        cluster.kill(0)
        is_over.set()
        cluster.start(ready=False)
        wait_until(lambda: "Stop the application" in cluster.get(0, "/v1/status")["waiting_for"])
        assert finalized == [1]


def test_block_1_comes_by_itself_but_not_before_the_genesis_time(tmp_path):
    launch_ms = int(time.time() + 3) * 1000
    genesis = CometGenesis("launch", launch_ms, None, AbciParams.by_default([OUTSIDER], None))
    with (
        ScriptedServer() as server,
        Cluster(tmp_path, nodes=1, app=server.address, comet_genesis=genesis) as cluster,
    ):
        cluster.start()
        assert time.time() * 1000 >= launch_ms
        wait_until(lambda: cluster.height(0))
