"""What the bridge tells an application on a chain whose genesis has ABCI parameters."""

from contextlib import closing

import pytest
from abci import types
from msgspec.structs import replace

from app.abci import conventions
from app.abci.bridge import AbciApplication
from app.abci.conventions import validator_address
from app.errors import ApplicationUnavailableError
from app.interface import Block, ChainInfo
from ledger.primitives.rules import RULES
from tests.support.scripted_server import ScriptedServer

A, B, C, D, OUTSIDER = (bytes([index]) * 32 for index in range(5))
OLD_CHAIN = ChainInfo("test-chain", 1_700_000_000_250, (A, B, C, D), 1, 1, None)
PARAMS = conventions.default_params([D]) | {"time_extra_ns": 7}
CHAIN = replace(OLD_CHAIN, abci=PARAMS)


@pytest.fixture
def server():
    with ScriptedServer() as server:
        yield server


@pytest.fixture
def application(server, tmp_path):
    with closing(AbciApplication(server.address)) as application:
        application.open(tmp_path, CHAIN)
        yield application


def updates(powers):
    return [types.ValidatorUpdate(types.PublicKey(ed25519=key), n) for key, n in powers.items()]


def block(height, *txs):
    return Block(height, 1_700_000_001_000, bytes(32), list(txs))


def start(application, **limits):
    params = PARAMS["consensus_params"]
    params = params | {"block": params["block"] | limits}
    application.init_chain(replace(CHAIN, abci=PARAMS | {"consensus_params": params}))


def test_init_chain_has_the_genesis_files_list_time_and_limits(server, application):
    start(application, max_gas=500)
    request = server.requests["init_chain"]
    assert (request.validators, request.time.nanos) == (updates({D: 1}), 250_000_007)
    assert request.consensus_params.block.max_gas == 500


def test_the_last_commit_follows_the_applications_own_validators(server, application):
    first = updates({A: 30, B: 20, OUTSIDER: 99})
    server.answers["init_chain"] = types.ResponseInitChain(validators=first)
    start(application)
    names = {validator_address(key): name for key, name in ((A, "A"), (B, "B"), (C, "C"))}

    def signers(height, changes):
        server.answers["finalize_block"] = types.ResponseFinalizeBlock(
            validator_updates=updates(changes)
        )
        application.finalize_block(block(height))
        request = server.requests["finalize_block"]
        assert request.proposer_address in names
        votes = request.decided_last_commit.votes
        return [(names[each.validator.address], each.validator.power) for each in votes]

    # The updates of block 1 are in force at 3, whose commit comes with block 4.
    assert signers(1, {C: 40, B: 25}) == []
    assert signers(2, {}) == signers(3, {}) == [("A", 30), ("B", 20)]
    assert signers(4, {A: 0}) == [("C", 40), ("A", 30), ("B", 25)]
    assert signers(5, {}) == [("C", 40), ("B", 25)]


def test_a_chain_without_terms_is_told_of_no_commit(server, application, tmp_path):
    application.open(tmp_path, OLD_CHAIN)
    application.init_chain(OLD_CHAIN)
    application.finalize_block(block(2))
    assert not server.requests["finalize_block"].decided_last_commit.votes


def test_a_batch_keeps_to_the_gas_limit(server, application):
    server.answers["check_tx"] = lambda request: types.ResponseCheckTx(gas_wanted=int(request.tx))
    start(application, max_gas=100)
    *fitting, too_much = application.check_txs([b"60", b"40", b"1", b"101"])
    assert [each.code for each in fitting] == [0, 0, 0]
    assert (too_much.code, "a block's limit is 100" in too_much.log) == (1, True)
    assert application.prepare_batch([b"60", b"40", b"1"], 1000) == [b"60", b"40"]


def test_under_a_gas_limit_a_block_takes_one_batch_from_the_origins_in_turn(application):
    start(application, max_gas=100)
    for height in range(1, 5):
        chosen = application.choose_batches([block(height, b"tx")] * 4, range(4))
        assert chosen == [True if origin == height % 4 else None for origin in range(4)]


def winners(application, origins, heights):
    """Each origin offers a batch at each of the heights."""
    for height in heights:
        chosen = application.choose_batches([block(height, b"tx")] * len(origins), origins)
        application.finalize_block(block(height))
        yield origins[chosen.index(True)]


@pytest.mark.parametrize(
    ("origins", "heights"),
    [([0, 1], range(2, 14, 2)), ([0, 4], range(1, 7))],
    ids=["a batch every other block", "seats a committee's size apart"],
)
def test_an_origin_can_starve_another_only_without_the_rule(application, origins, heights):
    start(application, max_gas=100)
    assert list(winners(application, origins, heights)) == [0] * 6
    application.rules = RULES
    assert list(winners(application, origins, heights)) == origins * 3


def test_more_batches_win_an_origin_no_more_blocks(application):
    start(application, max_gas=100)
    application.rules = RULES
    assert list(winners(application, [0, 0, 0, 1, 2], [4] * 6)) == [0, 1, 2] * 2


def test_an_origin_keeps_its_place_while_its_batch_is_on_its_way_back(application):
    start(application, max_gas=100)
    application.rules = RULES
    rounds = [[0, 1], [0, 2], [0, 3], [0, 1, 2, 3], [0, 2, 3], [0, 3]]
    assert [next(winners(application, origins, [4])) for origins in rounds] == [0, 0, 0, 1, 2, 3]


def test_a_block_keeps_to_the_limit_of_bytes(application):
    start(application, max_bytes=5)
    batches = [block(4, b"123"), block(4, b"456"), block(4, b"78")]
    assert application.choose_batches(batches, range(3)) == [True, None, True]
    assert "a block's limit is 5" in application.check_tx(b"123456").log


def test_the_first_recheck_refills_the_mempool_of_a_restarted_application(server, application):
    kinds = []
    for _ in range(2):
        application.recheck_txs([b"tx"])
        kinds.append(server.requests["check_tx"].type)
    assert kinds == [0, 1]


def test_one_process_is_never_sent_a_block_twice(server, application, tmp_path):
    start(application)
    application.finalize_block(block(1))
    for _ in range(2):
        with pytest.raises(ApplicationUnavailableError, match="block 1 but not its Commit"):
            application.open(tmp_path, CHAIN)
    with ScriptedServer() as restarted, closing(AbciApplication(restarted.address)) as anew:
        anew.open(tmp_path, CHAIN)
        assert anew.info().height == 0


def test_an_application_that_committed_may_outlive_its_node(server, application, tmp_path):
    start(application)
    application.finalize_block(block(1))
    server.answers["info"] = types.ResponseInfo(last_block_height=1)
    application.open(tmp_path, CHAIN)
    assert application.info().height == 1
