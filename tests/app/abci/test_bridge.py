"""The ABCI bridge against a scripted server."""

import socket
import subprocess
import sys
import tempfile
import threading
from hashlib import sha256
from pathlib import Path

import pytest
from abci import types
from hypothesis import given, settings
from hypothesis import strategies as st

from app.abci import bridge
from app.abci.bridge import AbciApplication
from app.abci.connection import Endpoint, frame, take_frames
from app.errors import ApplicationError, ApplicationUnavailableError
from app.interface import Block, ChainInfo, Event, Info, Query, QueryResult, TxResult
from tests.support.scripted_server import HANG_UP, Listener, ScriptedServer

KEYS = tuple(bytes([index]) * 32 for index in range(4))
CHAIN = ChainInfo("test-chain", 1_700_000_000_250, KEYS, 1, 1, {"b": 1, "a": [2]})
BLOCK = Block(6, 1_700_000_001_500, b"h" * 32, [b"a=1", b"b=2"])


@pytest.fixture
def server():
    with ScriptedServer() as server:
        yield server


@pytest.fixture
def application(server, tmp_path):
    application = AbciApplication(server.address)
    application.open(tmp_path, CHAIN)
    yield application
    application.close()


def validators(keys, powers=(1, 1, 1, 1)):
    return [
        types.ValidatorUpdate(types.PublicKey(ed25519=key), power)
        for key, power in zip(keys, powers, strict=False)
    ]


def finalized(**fields):
    return types.ResponseFinalizeBlock(**{"tx_results": [types.ExecTxResult()] * 2, **fields})


def test_info_names_our_version_and_returns_the_applications_state(server, application):
    server.answers["info"] = types.ResponseInfo(last_block_height=5, last_block_app_hash=b"hash")
    assert application.info() == Info(5, b"hash")
    assert server.requests["info"].abci_version == "2.0.0"


def test_init_chain_carries_the_genesis(server, application):
    server.answers["init_chain"] = types.ResponseInitChain(app_hash=b"first")
    assert application.init_chain(CHAIN) == b"first"
    request = server.requests["init_chain"]
    assert (request.chain_id, request.initial_height) == ("test-chain", 1)
    assert (request.time.seconds, request.time.nanos) == (1_700_000_000, 250_000_000)
    assert request.validators == validators(KEYS)
    assert request.app_state_bytes == b'{"a":[2],"b":1}'
    assert request.consensus_params.validator.pub_key_types == ["ed25519"]


def test_a_block_and_its_results_cross_unchanged(server, application):
    event = types.Event("sale", [types.EventAttribute("price", "3"), types.EventAttribute("by")])
    results = [types.ExecTxResult(data=b"\x00", events=[event]), types.ExecTxResult(7, log="no")]
    server.answers["finalize_block"] = finalized(tx_results=results, app_hash=b"after")
    outcome = application.finalize_block(BLOCK)
    assert outcome.app_hash == b"after"
    assert outcome.results == [
        TxResult(data=b"\x00", events=(Event("sale", (("price", "3"), ("by", ""))),)),
        TxResult(7, "no"),
    ]
    request = server.requests["finalize_block"]
    assert (request.height, request.hash, request.txs) == (6, BLOCK.hash, BLOCK.txs)
    assert (request.time.seconds, request.time.nanos) == (1_700_000_001, 500_000_000)
    assert request.proposer_address == sha256(KEYS[2]).digest()[:20]
    assert "commit" not in server.requests


def test_prepare_proposal_is_for_the_next_height_and_may_rewrite(server, application):
    server.answers["info"] = types.ResponseInfo(last_block_height=5)
    server.answers["prepare_proposal"] = types.ResponsePrepareProposal([b"a=b"])
    application.info()
    application.finalize_block(BLOCK)
    application.commit()
    assert application.prepare_batch([b"a:b"], 3) == [b"a=b"]
    request = server.requests["prepare_proposal"]
    assert (request.height, request.txs, request.max_tx_bytes) == (7, [b"a:b"], 3)
    with pytest.raises(ApplicationError, match=r"prepared 3 bytes.*max_tx_bytes is 2"):
        application.prepare_batch([b"a"], 2)


def test_process_proposal_decides_on_a_batch(server, application):
    assert application.accept_batch(BLOCK)
    server.answers["process_proposal"] = types.ResponseProcessProposal(types.ProposalStatus.REJECT)
    assert not application.accept_batch(BLOCK)
    server.answers["process_proposal"] = types.ResponseProcessProposal()
    with pytest.raises(ApplicationError, match="neither accepted nor rejected"):
        application.accept_batch(BLOCK)


def test_no_batch_shares_a_hash_with_its_block_or_another_batch(server, application):
    hashes = {BLOCK.hash}
    for txs in ([b"a", b"b"], [b"ab"], [b"b", b"a"]):
        application.accept_batch(Block(BLOCK.height, BLOCK.time_ms, BLOCK.hash, txs))
        hashes.add(server.requests["process_proposal"].hash)
    assert len(hashes) == 4


def test_queries(server, application):
    server.answers["query"] = lambda request: types.ResponseQuery(
        value=request.data.strip(b"?"), log=request.path
    )
    assert application.query(Query("/p", b"a")) == QueryResult(b"a", log="/p")
    assert application.query(Query("/p", b"?")) == QueryResult(None, log="/p")
    refusal = application.query(Query("/p", b"a", prove=True))
    assert refusal.code != 0
    assert "no proofs" in refusal.log
    with pytest.raises(ApplicationError, match="does not support snapshots"):
        application.export_snapshot()


def test_check_tx_is_pipelined_past_full_buffers_over_a_unix_socket(tmp_path):
    """16 MB each way, which blocks for ever a client that writes everything before it reads."""
    txs = [b"%08d" % index * 8192 for index in range(256)]
    flushes = []
    with tempfile.TemporaryDirectory() as short, ScriptedServer(Path(short, "app")) as server:
        application = AbciApplication(server.address)
        application.open(tmp_path, CHAIN)
        server.answers["check_tx"] = lambda request: types.ResponseCheckTx(data=request.tx)
        server.answers["flush"] = lambda _: flushes.append(1) or types.ResponseFlush()
        assert [result.data for result in application.check_txs(txs)] == txs
        application.close()
    assert len(flushes) == 1


def test_text_that_is_not_utf8_does_not_stop_the_node(server, application):
    event = types.Event("app", [types.EventAttribute("key", "??")])
    answer = types.Response(check_tx=types.ResponseCheckTx(log="??", events=[event]))
    server.answers["check_tx"] = answer.dumps().replace(b"??", b"\xff\xfe")
    replaced = "\ufffd\ufffd"
    assert application.check_tx(b"x") == TxResult(
        log=replaced, events=(Event("app", (("key", replaced),)),)
    )


def test_an_exception_refuses_only_the_transaction_or_query_that_caused_it(server, application):
    boom = types.ResponseException("boom")
    server.answers["check_tx"] = lambda r: boom if r.tx == b"bad" else types.ResponseCheckTx()
    server.answers["query"] = boom
    results = application.check_txs([b"good", b"bad", b"fine"])
    assert [result.code for result in results] == [0, 1, 0]
    assert "boom" in results[1].log
    assert "boom" in application.query(Query("/p", b"a")).log


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (types.ResponseException("disk full"), "disk full"),
        (finalized(tx_results=[]), "0 results for the 2 transactions"),
        (types.Response(commit=types.ResponseCommit()).dumps(), "commit response where finalize"),
        (b"\xff\xff\xff", "no ABCI 0.38 response"),
    ],
)
def test_a_wrong_answer_to_a_block_halts(server, application, answer, cause):
    application.finalize_block(BLOCK)
    server.answers["finalize_block"] = answer
    with pytest.raises(ApplicationError, match=cause) as raised:
        application.finalize_block(BLOCK)
    assert not isinstance(raised.value, ApplicationUnavailableError)
    assert "0.37" not in str(raised.value)


def test_a_death_is_unavailability_until_reopened(server, application, tmp_path):
    server.answers["commit"] = HANG_UP
    with pytest.raises(ApplicationUnavailableError, match=r"lost .* during commit"):
        application.commit()
    with pytest.raises(ApplicationUnavailableError, match="not connected"):
        application.info()
    application.open(tmp_path, CHAIN)
    assert application.info() == Info(0, b"")


def test_nothing_listening_is_unavailability(tmp_path):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        with pytest.raises(ApplicationUnavailableError, match=f"{address}: Connection refused"):
            AbciApplication(address).open(tmp_path, CHAIN)


def test_silence_is_unavailability(tmp_path, monkeypatch):
    monkeypatch.setattr(bridge, "SILENCE_LIMIT_S", 0.05)
    over = threading.Event()
    with (
        Listener(lambda _: over.wait()) as silent,
        pytest.raises(ApplicationUnavailableError, match=r"no answer for 0\.05 s"),
    ):
        AbciApplication(silent.address).open(tmp_path, CHAIN)
    over.set()


def test_abci_0_34_is_named(tmp_path):
    def serve_with_signed_lengths(link):
        """Like py-abci 0.8.3, it exits as soon as a connection ends."""
        with link.makefile("rb") as reader, old:
            if reader.read(reader.read(1)[0] // 2) == b"\x12\x00":
                link.sendall(b"\x04\x1a\x00")
                reader.read()

    with (
        Listener(serve_with_signed_lengths) as old,
        pytest.raises(ApplicationError, match=r"speaks ABCI 0\.34") as raised,
    ):
        AbciApplication(old.address).open(tmp_path, CHAIN)
    assert not isinstance(raised.value, ApplicationUnavailableError)


def test_abci_0_34_is_suspected_of_a_server_that_quits_at_the_first_message(tmp_path):
    with (
        Listener(lambda link: link.recv(1024)) as old,
        pytest.raises(ApplicationUnavailableError, match=r"If it speaks ABCI 0\.34"),
    ):
        AbciApplication(old.address).open(tmp_path, CHAIN)


# A response with one validator: power 1, and its key in field 3.
INIT_CHAIN_OF_V1 = b"\x32\x26\x12\x24\x10\x01\x1a\x20" + KEYS[1]


@pytest.mark.parametrize("answer", [HANG_UP, INIT_CHAIN_OF_V1], ids=["panics", "answers"])
def test_cometbft_1_is_named(server, application, answer):
    server.answers["init_chain"] = answer
    with pytest.raises(ApplicationError, match=r"is built on CometBFT 1\.x"):
        application.init_chain(CHAIN)


def test_abci_0_37_is_named(server, application):
    server.answers["finalize_block"] = types.ResponseException("Unknown request")
    with pytest.raises(ApplicationError, match=r"Unknown request.*ABCI 0\.37"):
        application.finalize_block(BLOCK)


def test_grpc_is_named(tmp_path):
    def send_http2_settings(link):
        link.sendall(b"\x00\x00\x00\x04\x00\x00\x00\x00\x00")
        while link.recv(1024):
            pass

    with Listener(send_http2_settings) as grpc, pytest.raises(ApplicationError, match="not gRPC"):
        AbciApplication(grpc.address).open(tmp_path, CHAIN)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"validators": validators(KEYS[:3])}, "other validators"),
        ({"validators": validators(KEYS, (1, 1, 1, 0))}, "other validators"),
        ({"consensus_params": types.ConsensusParams(abci=types.ABCIParams(1))}, "vote extensions"),
    ],
)
def test_init_chain_refuses_what_is_not_supported(server, application, fields, cause):
    server.answers["init_chain"] = types.ResponseInitChain(**fields)
    with pytest.raises(ApplicationError, match=cause):
        application.init_chain(CHAIN)


def test_an_application_that_echoes_the_genesis_draws_no_complaint(server, application, caplog):
    server.answers["init_chain"] = lambda request: types.ResponseInitChain(
        request.consensus_params, request.validators[::-1]
    )
    application.init_chain(CHAIN)
    params = server.requests["init_chain"].consensus_params
    server.answers["finalize_block"] = finalized(consensus_param_updates=params)
    application.finalize_block(BLOCK)
    application.commit()
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("fields", "finding", "times"),
    [
        ({"validator_updates": validators(KEYS[:1])}, "validator updates at height 6", 2),
        ({"consensus_param_updates": types.ConsensusParams(abci=types.ABCIParams(9))}, "vote", 1),
        ({"consensus_param_updates": types.ConsensusParams(types.BlockParams(9, 9))}, "limits", 1),
    ],
)
def test_what_a_block_asks_in_vain_is_logged(server, application, caplog, fields, finding, times):
    server.answers["finalize_block"] = finalized(**fields)
    application.finalize_block(BLOCK)
    application.finalize_block(BLOCK)
    assert [finding in message for message in caplog.messages] == [True] * times


def test_unequal_power_and_retain_height_are_logged(server, application, caplog):
    server.answers["init_chain"] = types.ResponseInitChain(None, validators(KEYS, (1, 2, 3, 4)))
    server.answers["commit"] = types.ResponseCommit(retain_height=3)
    application.init_chain(CHAIN)
    application.commit()
    assert "unequal power" in caplog.text
    assert "retain_height" in caplog.text


@pytest.mark.parametrize(
    ("url", "target"),
    [
        ("tcp://localhost:26658", ("localhost", 26658)),
        ("tcp://[::1]:1", ("::1", 1)),
        ("unix:///run/my app.sock", "/run/my app.sock"),
        ("unix://app.sock", "app.sock"),
    ],
)
def test_addresses(url, target):
    assert Endpoint.parse(url).target == target


@pytest.mark.parametrize(
    "url",
    ["tcp://a", "tcp://:1", "tcp://a:0", "tcp://a:70000", "tcp://a:1/b", "tcp://a..b:1", "unix://"],
)
def test_a_bad_address_is_refused_with_the_right_forms(url):
    with pytest.raises(ApplicationError, match="tcp://HOST:PORT or unix://PATH"):
        AbciApplication(url)


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from([0, 1, 127, 128, 16383, 16384])), st.integers(1, 400))
def test_frames_survive_any_split(sizes, piece_bytes):
    messages = [b"\x80" * size for size in sizes]
    stream, buffer, taken = b"".join(map(frame, messages)), bytearray(), []
    for start in range(0, len(stream), piece_bytes):
        buffer += stream[start : start + piece_bytes]
        taken += take_frames(buffer)
    assert (taken, buffer) == (messages, b"")


@pytest.mark.parametrize("prefix", [b"\xff\xff\xff\x7f", b"\x80" * 10])
def test_an_endless_message_is_refused_before_it_is_buffered(prefix):
    with pytest.raises(ValueError, match=r"limit|does not end"):
        list(take_frames(bytearray(prefix)))


def test_without_protobuf_the_error_names_the_extra():
    program = "import sys; sys.modules['google.protobuf'] = None; import app.abci.bridge"
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "ApplicationError: an ABCI application needs the protobuf package" in run.stderr
