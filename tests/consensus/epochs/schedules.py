"""Changes of validators at the worst moments. Each asserts that it really took place."""

from consensus.agreement.binary_agreement import RoundShare
from consensus.agreement.buffers import Wake
from consensus.agreement.fast_path import Abandon, Confirm
from consensus.agreement.iteration import Forward, LeaderShare, Propose
from consensus.chain.batch import Certificate
from consensus.epochs.messages import Change, ChangeCertified, ChangeStored, tip_of
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.gossip.pool import Offer
from consensus.message import SlotMessage
from consensus.sync.decisions import Announcement
from consensus.validators.committee import Signature
from tests.consensus.epochs.operators import (
    add_candidates,
    approve,
    assert_whole,
    await_epoch,
    change,
    committee_of,
    draft,
    found,
    lose,
    members,
    pending,
    relink,
    show_proofs,
    switch_off_when_retired,
    wait,
)
from tests.consensus.scenario import DELTA_MS, load, sent_by, settle

DAY_MS = 24 * 3600 * 1000


def _certify_in_secret(network, *all_terms):
    """Changes with their certificates, lowest first, of which no validator knows."""
    lose(network, lambda _sender, _receiver, message: isinstance(message, ChangeStored))
    for terms in all_terms:
        approve(network, terms)
    network.run(4 * DELTA_MS)
    changes = {each.plan.charter.id: each for each in sent_by(network.nodes[0], Change)}
    assert len(changes) == len(all_terms)
    certified = []
    for _, made in sorted(changes.items()):
        tip = tip_of(made.plan.charter)
        signatures = (Signature(i, network.nodes[i].crypto.sign(tip.statement)) for i in (0, 1))
        certified.append((made, ChangeCertified(Certificate(tip, tuple(signatures)))))
    return certified


def _show(network, *messages):
    for index in network.running:
        for message in messages:
            network.transmit((index + 1) % 4, index, message)


def rival_changes_meet_in_exit_3():
    network = found(4, 1, 1, fast_path=False)
    rivals = (draft(network, range(4), delta_ms=each) for each in (101, 102))
    (winner, lowest), (loser, other) = _certify_in_secret(network, *rivals)
    # Only v0 names the lowest. Each misses another's buffer, and block agreement gets nowhere.
    lose(
        network,
        lambda sender, receiver, message: (
            isinstance(message, Propose | Forward)
            or (isinstance(message, Wake) and sender == (receiver + 1) % 4)
        ),
    )
    network.transmit(1, 0, lowest)
    for index in (1, 2, 3):
        network.transmit(index % 3 + 1, index, other)
    wait(network, lambda: committee_of(network).epoch == 1)
    lose(network, lambda *_: False)
    assert_whole(network, [])
    assert sent_by(network.nodes[1], Wake)[0].tips == (other.certificate.tip,)
    assert 3 in {node.slots[0].subset_exit for node in network.nodes}
    ids = {node.replica.committee.change_id for node in network.nodes}
    assert ids == {winner.plan.charter.id}, "the lowest change did not win"

    _show(network, loser, other)
    network.run(DELTA_MS)
    assert not any(node.replica.is_awake for node in network.nodes), "the loser woke the chain"
    assert_whole(network, load(network, 2))
    assert committee_of(network).epoch == 1


def a_certified_change_is_shown_days_after_its_expiry():
    network = found(4, 1, 1)
    [shown] = _certify_in_secret(network, draft(network, [0, 1, 2]))
    network.crash(*range(4))
    network.run(3 * DAY_MS)
    network.start()
    _show(network, *shown)  # no block's time has passed the expiry yet
    network.run(50 * DELTA_MS)
    assert shown[1].certificate.tip in sent_by(network.nodes[0], Wake)[0].tips
    assert committee_of(network).epoch == 0, "an expired change was named"
    height = network.nodes[0].replica.decided_height
    _show(network, *shown)
    assert_whole(network, [])
    assert network.nodes[0].replica.decided_height == height


def the_slow_path_finishes_a_last_manifest_that_was_locked():
    network = found(4, 1, 1)
    [new] = add_candidates(network, 1)
    lose(network, lambda _s, _r, message: isinstance(message, Confirm) and message.slot == 1)
    change(network, [1, 2, 3, new])
    assert_whole(network, load(network, 4, origins=members(network)))
    last, founders = network.nodes[new].archive.decision(1), network.nodes[:4]
    assert (last.path, last.manifest.change is not None) == ("subset", True)
    assert {sent_by(node, Abandon)[0].locked for node in founders} == {last.hash}


def a_member_decides_a_change_that_it_has_not_seen():
    """v3 is a slot behind, and then finds a lock confirmed and block agreement begun, at once."""
    network, steps = found(4, 1, 1), []
    node = network.nodes[3]

    def is_lost(_sender, receiver, message):
        if receiver == 3:
            return not (isinstance(message, SlotMessage) and message.slot == 2)
        return isinstance(message, Confirm) and message.slot == 2

    lose(network, is_lost)
    payloads = load(network, 1, origins=[0], gap_ms=DELTA_MS)
    approve(network, draft(network, [0, 1, 2]))
    wait(network, lambda: sent_by(network.nodes[0], Forward))
    network.transmit(0, 3, Announcement(network.nodes[0].archive.decision(1)))
    network.observers.append(lambda index, _step: steps.append(index))
    network.run_until(lambda: steps.count(3) > 200, 20 * DELTA_MS)
    assert (
        node.replica.status().waiting_for == "a peer to send the validator set that follows block 2"
    )
    assert steps.count(3) <= 200, "it is busy without end"
    lose(network, lambda *_: False)
    relink(network)
    assert_whole(network, payloads + load(network, 2, origins=[0]))
    assert node.has_retired


def a_batch_outlives_its_origin_and_its_only_holder():
    network = found(4, 1, 1)
    origin, holder = network.nodes[:2]
    first, second = add_candidates(network, 2)
    switch_off_when_retired(network)
    lose(
        network,
        lambda sender, receiver, message: (
            isinstance(message, Offer | Acknowledgement) and {sender, receiver} != {0, 1}
        ),
    )
    approve(network, draft(network, [1, 2, 3, first]))
    wait(network, lambda: holder.replica.is_awake)
    network.submit(0, b"held by one")
    wait(network, lambda: origin.accepted)
    network.crash(0)
    await_epoch(network, 1, [1, 2, 3, first])
    change(network, [2, 3, first, second])
    network.run(50 * DELTA_MS)
    assert network.nodes[2].payloads() == []
    assert holder.replica, "the only holder of a batch retired"
    lose(network, lambda *_: False)
    relink(network)
    network.run(50 * DELTA_MS)
    assert network.nodes[2].payloads() == [b"held by one"], "an accepted batch was lost"
    assert_whole(network, [b"held by one"])
    assert holder.replica is None


def one_grows_to_four_and_shrinks_to_one_with_every_member_replaced():
    network = found(1, 0, 0)
    switch_off_when_retired(network)
    payloads = []
    for staying, coming in ((1, 3), (0, 4), (0, 1)):
        old = members(network)
        places = [*old[:staying], *add_candidates(network, coming)]
        show_proofs(network, old[0])
        terms = draft(network, places)
        approve(network, terms)
        while committee_of(network).epoch == terms.epoch:
            open_to = [each for each in members(network) if network.nodes[each].replica.can_submit]
            payloads += load(network, 1, origins=[network.random.choice(open_to)], gap_ms=40)
            assert len(payloads) < 100, f"a change was not made: {pending(network)}"
        assert_whole(network, payloads)
        assert network.running == places, "one that has left did not retire"


def members_are_replaced_one_by_one():
    """Each leaves while it is still making batches."""
    network, payloads = found(4, 1, 1), []
    switch_off_when_retired(network)
    for leaving in range(3):
        places = [*members(network)[1:], *add_candidates(network, 1)]
        show_proofs(network, 3)
        approve(network, draft(network, places))
        wait(network, lambda: network.nodes[3].replica.is_awake)
        payloads += load(network, 3, origins=[leaving], gap_ms=0)
        await_epoch(network, leaving + 1, places)
        payloads += load(network, 4, origins=places)
        assert_whole(network, payloads)
        assert network.running == places
    return network


def a_validator_sleeps_through_three_epochs():
    network = found(4, 1, 1)
    payloads = load(network, 2, origins=[1, 2])
    settle(network)
    network.crash(0)
    places = [0, 1, 2, 3]
    for leaving in (1, 2, 4):
        places = [*(each for each in places if each != leaving), *add_candidates(network, 1)]
        show_proofs(network, 3)
        change(network, places)
        payloads += load(network, 2, origins=[3])
        settle(network)
        network.crash(leaving)
    network.start(0)
    settle(network)
    assert network.nodes[0].replica.committee.epoch == 3, "the sleeper did not catch up"
    assert network.nodes[0].replica.has_coin_share, "the sleeper has no share of the coin"
    network.crash(3)
    assert_whole(network, payloads + load(network, 3))


def a_node_joins_from_a_checkpoint_and_takes_a_seat():
    network = found(3, 1, 0)
    change(network, [1, 2, *add_candidates(network, 1)])
    payloads = load(network, 2, origins=[1, 2])
    settle(network)
    network.crash(0)
    height = network.nodes[1].archive.decided_height
    for index in network.running:
        network.nodes[index].prune(height + 1)
    [new] = add_candidates(network, 1, start=False)
    network.nodes[new].join(network.nodes[1])
    network.start(new)
    change(network, [1, 2, 3, new])
    assert_whole(network, payloads + load(network, 4), among=[new, 1, 2, 3])
    assert network.nodes[new].archive.first_height == height + 1


def delta_falls_and_t_s_rises_and_t_s_members_fail_at_once(protocol=1):
    """In protocol 2 they are too many for the old epoch's last header, so one must return."""
    network = found(5, 1, 1, real_signatures=True, protocol=protocol)
    approve(network, draft(network, range(5), t_s=2, t_a=0, delta_ms=DELTA_MS // 2))
    await_epoch(network, 1)
    network.crash(0, 1)
    node = network.nodes[2]
    network.run_until(lambda: node.replica.decided_height == 2, 100 * DELTA_MS)
    assert node.replica.decided_height == 2, "the first slot was not decided"
    assert node.archive.decision(2).contributors == (2, 3, 4)
    assert sent_by(node, LeaderShare | RoundShare)
    assert committee_of(network).delta_ms == DELTA_MS // 2
    if protocol == 2:
        assert node.archive.certified_header(1) is None
        network.start(0)
    assert_whole(network, load(network, 1))
