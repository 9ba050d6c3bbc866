"""Changes of validators as operators see them."""

import pytest

from consensus.chain.terms import TermsError
from consensus.epochs.messages import Change
from consensus.limits import MAX_OPEN_APPROVALS
from tests.consensus.epochs.operators import (
    add_candidates,
    approve,
    assert_whole,
    await_epoch,
    change,
    committee_of,
    draft,
    lose,
    relink,
    roles,
)
from tests.consensus.scenario import DELTA_MS, load, network_of, paths, settle


def report(network, index=0):
    [pending] = network.nodes[index].replica.pending_changes()
    return pending


@pytest.mark.parametrize("fast_path", [True, False])
@pytest.mark.parametrize("protocol", [1, 2])
def test_a_dead_validator_is_replaced_without_its_help(fast_path, protocol):
    network = network_of(4, 1, 1, dead=(1,), protocol=protocol, fast_path=fast_path)
    payloads = load(network, 3)
    [new] = add_candidates(network, 1)
    change(network, [0, 2, 3, new])
    if protocol == 2:  # the old epoch, which has had its one fault, lasts until it is certified
        network.run(5 * DELTA_MS)
    network.crash(0)
    payloads += load(network, 6)
    assert_whole(network, payloads)
    assert committee_of(network).seats == (0, 2, 3, 4)
    assert all(network.nodes[index].replica.has_coin_share for index in network.running)


def test_a_change_under_load_keeps_the_fast_path():
    network = network_of(4, 1, 1)
    [new] = add_candidates(network, 1)
    payloads = load(network, 8, origins=range(4))
    approve(network, draft(network, [1, 2, 3, new]))
    payloads += load(network, 40, origins=range(1, 4), gap_ms=15)
    payloads += load(network, 4, origins=[new])
    assert_whole(network, payloads)
    assert roles(network) == ["retired", *["member"] * 4]
    assert paths(network.nodes[new]) == {"fast"}


def test_too_few_approvals_change_nothing_and_expire_on_an_idle_chain():
    network = network_of(4, 1, 1)
    terms = draft(network, [0, 1, 2], lasts_ms=50 * DELTA_MS)
    approve(network, terms, by=[0, 1])
    network.run(40 * DELTA_MS)
    assert report(network, 3) == (terms, (0, 1), (), "1 more approval")
    assert network.nodes[0].archive.decided_height == 0
    assert_whole(network, [])
    assert committee_of(network).epoch == 0
    assert not [key for key in network.nodes[0].store.tables["marks"] if b"/" in key]


def test_an_unreachable_newcomer_holds_the_change_back_until_it_comes():
    network = network_of(4, 1, 1)
    [new] = add_candidates(network, 1, start=False)
    approve(network, draft(network, [0, 1, 2, 3, new]))
    load(network, 2, gap_ms=50 * DELTA_MS)
    assert report(network).ready == (0, 1, 2, 3)
    assert report(network).waiting_for.endswith("not yet: v004 (not linked)")
    network.start(new)
    await_epoch(network, 1)


def test_terms_that_do_not_await_newcomers_go_through_without_one():
    network = network_of(4, 1, 1)
    [new] = add_candidates(network, 1, start=False)
    change(network, [0, 1, 2, 3, new], awaits_newcomers=False)
    network.start(new)
    assert_whole(network, load(network, 5, gap_ms=DELTA_MS))
    assert network.nodes[new].replica.has_coin_share


def test_a_newcomer_that_does_not_execute_is_not_ready():
    network = network_of(1, 0, 0)
    load(network, 2)
    [new] = add_candidates(network, 1, start=False)
    network.nodes[new].is_executing = False
    network.start(new)
    approve(network, draft(network, [new]))
    network.run(50 * DELTA_MS)
    assert report(network, new).waiting_for == "this node to catch up with the chain"
    assert committee_of(network).epoch == 0


def test_one_approval_makes_nobody_else_dial_a_newcomer():
    network = network_of(4, 1, 1)
    [new] = add_candidates(network, 1)
    approve(network, draft(network, [0, 1, 2, 3, new]), by=[0])
    network.run(10 * DELTA_MS)
    assert [len(network.nodes[index].contacts) for index in range(4)] == [4, 3, 3, 3]


def test_a_withdrawn_approval_does_not_count_even_after_a_restart():
    network = network_of(4, 1, 1)
    terms = draft(network, [0, 1, 2])
    approve(network, terms, by=[0, 1])
    network.run(DELTA_MS)
    network.crash(2)
    network.tell(0, lambda replica, now: replica.withdraw(now, terms.digest))
    network.run(DELTA_MS)
    network.crash(0, 1)
    network.start(0, 1, 2)
    approve(network, terms, by=[3])
    network.run(50 * DELTA_MS)
    assert report(network, 2).approved == (1, 3)
    approve(network, terms, by=[0])
    await_epoch(network, 1)


def test_an_approval_cannot_be_withdrawn_once_the_change_is_put_together():
    network = network_of(4, 1, 1)
    terms = draft(network, [0, 1, 2])
    approve(network, terms)
    network.run_until(lambda: network.nodes[1].replica.is_awake, 50 * DELTA_MS)
    with pytest.raises(TermsError, match="too late"):
        network.tell(1, lambda replica, now: replica.withdraw(now, terms.digest))


def test_approving_is_refused_with_the_reason():
    network = network_of(4, 1, 1)
    [new] = add_candidates(network, 1)
    stale = draft(network, [0, 1, 2])
    with pytest.raises(TermsError, match="not a validator"):
        approve(network, stale, by=[new])
    with pytest.raises(TermsError, match="expired"):
        approve(network, draft(network, [0, 1, 2], lasts_ms=0), by=[0])
    for delta_ms in range(1, MAX_OPEN_APPROVALS + 1):
        approve(network, draft(network, range(4), delta_ms=delta_ms), by=[0])
    with pytest.raises(TermsError, match="withdraw one first"):
        approve(network, stale, by=[0])
    change(network, range(4), by=[1, 2, 3])
    settle(network)
    with pytest.raises(TermsError, match="for epoch 0, and this node is in epoch 1"):
        approve(network, stale, by=[0])


def test_a_lone_successor_says_that_it_must_join_when_those_who_left_have_pruned():
    network = network_of(4, 1, 1)
    [new] = add_candidates(network, 1)
    lose(network, lambda _sender, _receiver, message: isinstance(message, Change))
    approve(network, draft(network, [new]))
    network.run(5 * DELTA_MS)
    network.crash(new)
    load(network, 2, gap_ms=2 * DELTA_MS)
    lose(network, lambda *_: False)
    relink(network)
    network.run(20 * DELTA_MS)
    for node in network.nodes[:4]:
        node.prune(node.archive.decided_height + 1)
    network.start(new)
    network.run(20 * DELTA_MS)
    assert network.nodes[new].replica.status().pruned_away
