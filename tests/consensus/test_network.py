"""Whole validators on a virtual network, timely or not."""

import pytest

from consensus.agreement.buffers import Wake
from consensus.agreement.fast_path import Abandon
from consensus.agreement.iteration import Commit
from consensus.chain.decision import check_block
from consensus.limits import MAX_PAYLOAD_BYTES, WINDOW
from consensus.message import Lane
from consensus.validators.committee import Committee
from consensus.wire import decode_journal_entry
from tests.consensus.scenario import (
    DELTA_MS,
    PATIENCE_MS,
    assert_committed,
    hashes,
    load,
    network_of,
    paths,
    sent_by,
    settle,
    slow_down,
)


@pytest.mark.parametrize("thresholds", [(1, 0, 0), (2, 0, 0), (3, 1, 0), (4, 1, 1), (7, 2, 2)])
def test_a_healthy_network_commits_on_the_fast_path(thresholds):
    network = network_of(*thresholds)
    payloads = load(network, 12)
    assert_committed(network, payloads)
    for index, node in enumerate(network.nodes):
        own = payloads[index :: thresholds[0]]
        assert paths(node) == {"fast"}
        assert not sent_by(node, Abandon)
        assert node.accepted == hashes(own)
        assert [payload for payload in node.payloads() if payload in own] == own


def test_every_block_checks_against_its_parent_and_time_moves_on():
    network = network_of(4, 1, 1)
    assert_committed(network, load(network, 20, gap_ms=5))
    archive = network.nodes[0].archive
    for height in range(1, archive.complete_height + 1):
        check_block(network.committee, archive.decision(height - 1), archive.block(height))
        assert archive.manifest(height - 1).time_ms < archive.block(height).time_ms
    assert max(len(archive.block(h).batches) for h in range(1, height + 1)) > 1


def test_an_idle_chain_certifies_height_zero_and_then_writes_nothing():
    network = network_of(4, 1, 1)
    assert_committed(network, [])
    syncs = [node.syncs for node in network.nodes]
    for index, node in enumerate(network.nodes):
        node.replica.tick(network.now)
        step = node.replica.take_step(network.now)
        assert (step.writes, step.sends, step.deadline_ms) == ([], [], None)
        network.disconnect(index, (index + 1) % 4)
        network.connect(index, (index + 1) % 4)
    settle(network)
    assert [node.syncs for node in network.nodes] == syncs == [1] * 4


def test_a_fast_block_costs_few_syncs_and_no_signature_is_verified_twice(monkeypatch):
    network = network_of(4, 1, 1)
    settle(network)
    network.delay_ms = lambda *_: 1
    verified, verify = [], Committee.is_signed_by
    monkeypatch.setattr(
        Committee,
        "is_signed_by",
        lambda self, *claim: verified.append(claim) or verify(self, *claim),
    )
    network.submit(1, b"only")
    settle(network)
    assert all(node.syncs <= 1 + 6 for node in network.nodes)
    assert max(map(verified.count, verified)) <= 3  # once by each of the other validators
    assert len(verified) <= 4 * 10


@pytest.mark.parametrize("thresholds", [(1, 0, 0), (3, 1, 0), (4, 1, 1)])
def test_without_the_fast_path_every_slot_runs_the_whole_pipeline(thresholds):
    network = network_of(*thresholds, fast_path=False)
    assert_committed(network, load(network, 6, gap_ms=120))
    reports = [report for node in network.nodes for report in node.slots]
    assert {(each.path, each.iteration, each.gave_up) for each in reports} == {("subset", 1, False)}
    assert 1 in {each.subset_exit for each in reports}


@pytest.mark.parametrize("thresholds", [(6, 2, 1), (5, 2, 0)])
def test_two_dead_do_not_stop_the_chain_and_catch_up_later(thresholds):
    network = network_of(*thresholds, dead=(0, 3))
    payloads = load(network, 8, gap_ms=150)
    assert_committed(network, payloads)
    assert paths(network.nodes[1]) == {"subset"}
    network.start(0, 3)
    settle(network)
    assert_committed(network, payloads + load(network, 4))
    archive = network.nodes[0].archive
    assert archive.decision(archive.decided_height).path == "fast"


def test_with_two_of_six_dead_a_block_takes_little_more_than_delta():
    network = network_of(6, 2, 1, dead=(4, 5))
    network.delay_ms = lambda *_: 1
    assert_committed(network, load(network, 1))
    network.submit(0, b"timed")
    assert network.run_until(lambda: b"timed" in network.nodes[0].payloads(), 1.2 * DELTA_MS)


def test_a_dead_validator_stops_being_leader():
    network = network_of(4, 1, 1, dead=(0,))
    assert_committed(network, load(network, 10, gap_ms=400))
    assert [each.path for each in network.nodes[1].slots] == ["subset"] + ["fast"] * 9


@pytest.mark.parametrize(
    "thresholds, dead", [((4, 1, 1), (2,)), ((6, 2, 1), (0,)), ((3, 1, 0), ())]
)
def test_delays_far_beyond_delta_with_t_a_dead(thresholds, dead):
    network = network_of(*thresholds, dead=dead)
    slow_down(network, 30)
    assert_committed(network, load(network, 5, gap_ms=3_000))
    assert any(each.gave_up for node in network.nodes for each in node.slots)


@pytest.mark.parametrize("protocol, deltas, past", [(1, 3, 8), (2, 24, 17)])
def test_a_slow_spell_with_t_s_dead_ends_by_itself_and_the_journal_stays_small(
    protocol, deltas, past
):
    network = network_of(5, 2, 0, dead=(0, 1), protocol=protocol)
    timely, node = network.delay_ms, network.nodes[2]
    network.delay_ms = lambda *_: deltas * DELTA_MS
    payloads = load(network, 3)
    sizes = {}
    for iteration in (past, past + 8):
        waiting_for = (
            f"validators to agree on the slow path (block agreement, iteration {iteration})"
        )
        assert network.run_until(
            lambda text=waiting_for: node.replica.status().waiting_for == text, PATIENCE_MS
        )
        # An iteration has a Commit only if its coin happens to elect a leader that is up.
        entries = map(decode_journal_entry, node.store.tables["journal"].values())
        sizes[iteration] = sum(not isinstance(each, Commit) for each in entries)
    assert sizes[past + 8] == sizes[past]
    network.delay_ms = timely
    assert_committed(network, payloads)
    assert not any(each.gave_up for each in node.slots)


def test_a_partition_without_a_quorum_commits_nothing_until_it_heals():
    network = network_of(4, 1, 1)
    cuts = [(a, b) for a in (0, 1) for b in (2, 3)]
    for cut in cuts:
        network.disconnect(*cut)
    payloads = load(network, 4)
    network.run(100 * DELTA_MS)
    assert {node.archive.decided_height for node in network.nodes} == {0}
    for cut in cuts:
        network.connect(*cut)
    assert_committed(network, payloads)


@pytest.mark.parametrize("lane", Lane)
def test_links_that_keep_resetting_lose_nothing(lane):
    network = network_of(4, 1, 1, seed=3)
    payloads = []
    for _ in range(25):
        payloads += load(network, 1, gap_ms=4)
        pair = network.random.sample(range(4), 2)
        network.disconnect(*pair, [lane])
        network.run(4)
        network.connect(*pair, [lane])
    assert_committed(network, payloads)


def test_an_accepted_batch_commits_though_its_origin_dies_having_reached_one_peer():
    network = network_of(5, 2, 0)
    for peer in (3, 4):
        network.disconnect(0, peer)
    network.disconnect(1, 2)
    network.submit(0, b"accepted")
    assert network.run_until(lambda: network.nodes[0].accepted, DELTA_MS)
    network.crash(0, 1)
    assert_committed(network, [b"accepted"])


def test_slow_execution_closes_the_window_but_never_delays_a_slot():
    network = network_of(4, 1, 1)
    for node in network.nodes[1:]:
        node.is_executing = False
    payloads = load(network, 3 * WINDOW, origins=[0], gap_ms=DELTA_MS)
    assert [node.payloads() for node in network.nodes] == [payloads[:WINDOW]] * 4
    assert paths(network.nodes[1]) == {"fast"}
    assert not network.nodes[0].replica.can_submit
    for index, node in enumerate(network.nodes):
        node.is_executing = True
        network.drive(index)
    assert_committed(network, payloads)


def test_empty_batches_make_time_pass():
    network = network_of(4, 1, 1, empty_batch_interval_ms=1_000)
    network.run(5_900)
    node = network.nodes[0]
    assert 5 <= node.archive.decided_height <= 10
    assert (node.payloads(), node.accepted) == ([], [])


def test_a_long_slot_needs_no_empty_batches():
    network = network_of(4, 1, 1, empty_batch_interval_ms=5 * DELTA_MS)
    network.delay_ms = lambda *_: 0.9 * DELTA_MS
    network.submit(0, b"payload")
    network.run(4.2 * DELTA_MS)
    assert all(node.replica.is_awake for node in network.nodes)
    assert [node.replica.own_undecided for node in network.nodes] == [1, 0, 0, 0]


def test_the_largest_payload_commits_and_a_larger_one_is_refused():
    network = network_of(3, 1, 0, dead=(2,))
    with pytest.raises(ValueError, match="bytes is over"):
        network.nodes[0].replica.submit(network.now, bytes(MAX_PAYLOAD_BYTES + 1))
    payloads = [bytes([fill]) * MAX_PAYLOAD_BYTES for fill in range(5)]
    network.submit(0, *payloads)
    settle(network)
    network.start(2)
    assert_committed(network, payloads)


def test_a_seed_reproduces_a_run():
    def run(seed):
        network = network_of(4, 1, 1, seed=seed)
        slow_down(network, 2)
        assert_committed(network, load(network, 3))
        return [node.sent for node in network.nodes]

    assert run(1) == run(1) != run(2)


@pytest.mark.parametrize("thresholds, liars", [((6, 2, 1), (4, 5)), ((3, 1, 0), (2,))])
def test_liars_whose_buffers_come_first_cannot_stop_an_honest_leaders_clock(thresholds, liars):
    network = network_of(*thresholds)
    network.tamper = lambda sender, _r, m: [] if sender in liars and isinstance(m, Wake) else [m]
    for slot in (1, 2):
        for liar in liars:
            wake = Wake(slot, 0, ())
            signed = Wake(slot, 0, (), network.nodes[liar].crypto.sign(wake.statement))
            for honest in range(min(liars)):
                network.transmit(liar, honest, signed)
        network.run(60_000)
        submitted_ms = network.now.wall_ms
        load(network, 1, gap_ms=10 * DELTA_MS)
        assert network.nodes[0].archive.decision(slot).time_ms >= submitted_ms


def test_a_leader_whose_clock_is_ahead_waits_for_better_buffers_only_so_long():
    network = network_of(4, 1, 1, dead=(3,))
    network.nodes[0].clock_offset_ms = 60_000
    assert_committed(network, load(network, 1))
    assert paths(network.nodes[0]) == {"fast"}
