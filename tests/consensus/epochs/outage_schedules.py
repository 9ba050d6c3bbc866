"""Validators that restart, lose their disks or come back from old copies around a change."""

from consensus.agreement.buffers import Wake
from consensus.agreement.fast_path import Confirm, Proposal
from consensus.chain.store import MARKS, PLAN_MARK
from consensus.epochs.messages import (
    Approval,
    Change,
    ChangeCertified,
    ChangeStored,
    Plan,
    Readiness,
)
from consensus.message import SlotMessage
from consensus.sync.decisions import Announcement
from consensus.sync.headers import HeaderVote
from consensus.sync.proofs import Succession
from tests.consensus.epochs.operators import (
    add_candidates,
    approve,
    assert_whole,
    await_epoch,
    change,
    draft,
    found,
    lose,
    relink,
    wait,
)
from tests.consensus.scenario import (
    DELTA_MS,
    assert_never_contradicted_itself,
    load,
    sent_by,
    settle,
)

STEPS = (
    *(Approval, Plan, Readiness, Change, ChangeStored, ChangeCertified),
    *(Proposal, Confirm, Succession, HeaderVote),
)


def one_restarts_and_another_recovers(step, restarting, recovering):
    """At the moment that anyone first sends this kind of message."""
    network = found(4, 1, 1)
    [new] = add_candidates(network, 1)
    terms = draft(network, [0, 1, 2, 3, new])
    for node in network.nodes:
        node.sent.clear()
    approve(network, terms)
    wait(network, lambda: any(sent_by(node, step) for node in network.nodes))
    network.crash(restarting, recovering)
    network.nodes[recovering].wipe()
    network.start(restarting)
    network.start(recovering, recover=True)
    await_epoch(network, 1)
    assert_whole(network, load(network, 5, gap_ms=DELTA_MS))
    assert all(node.replica.has_coin_share for node in network.nodes)


def _sign_in_a_slot_that_stays_open(network, index, slot):
    lose(network, lambda _s, _r, message: isinstance(message, SlotMessage) and message.slot == slot)
    wait(network, lambda: slot in (each.slot for each in sent_by(network.nodes[index], Wake)))
    network.run(DELTA_MS)
    network.crash(index)
    network.nodes[index].wipe()


def _assert_signs_once(node, slot):
    wakes = {each for each in sent_by(node, Wake) if each.slot == slot}
    assert len(wakes) == 1, "it signed twice in one slot"
    assert_never_contradicted_itself(node)


def a_newcomer_is_wiped_after_it_has_signed():
    """No block shows that it has signed, and it has made no batch."""
    network = found(4, 1, 1)
    [new] = add_candidates(network, 1)
    node = network.nodes[new]
    approve(network, draft(network, [0, 1, 2, 3, new]))
    _sign_in_a_slot_that_stays_open(network, new, 2)
    for _ in range(2):
        network.start(new)
        network.run(5 * DELTA_MS)
        _assert_signs_once(node, 2)
        assert "its readiness for epoch 1" in node.halt.reason
        network.crash(new)
    network.start(new, recover=True)
    lose(network, lambda *_: False)
    relink(network)
    assert_whole(network, load(network, 5, gap_ms=DELTA_MS))
    _assert_signs_once(node, 2)


def a_newcomer_that_was_not_awaited_is_needed_at_once():
    """Had it to recover, one fault would stop the chain for good."""
    network = found(4, 1, 1)
    [new] = add_candidates(network, 1, start=False)
    approve(network, draft(network, [0, 1, 2, new], awaits_newcomers=False))
    await_epoch(network, 1)
    network.crash(0)
    network.start(new)
    network.run(100 * DELTA_MS)
    assert network.nodes[1].replica.decided_height == 2, "the first slot was not decided"
    assert_whole(network, load(network, 3, origins=[1, 2, new]))


def a_recovery_begins_among_those_who_have_left():
    """They know nothing of the next committee's blocks, so their greetings must not count."""
    network = found(4, 1, 1, protocol=1)  # so that they can be switched off at once
    new, node = add_candidates(network, 3), network.nodes[3]
    payloads = load(network, 1, origins=[0], gap_ms=2 * DELTA_MS)
    change(network, [3, *new])
    network.crash(0, 1, 2)
    payloads += load(network, 4, origins=new, gap_ms=2 * DELTA_MS)
    settle(network)
    slot = node.replica.decided_height + 1
    payloads += load(network, 1, origins=new, gap_ms=0)
    _sign_in_a_slot_that_stays_open(network, 3, slot)
    network.crash(*new)
    network.start(0, 1, 2)
    network.start(3, recover=True)
    network.run(5 * DELTA_MS)
    assert node.replica.committee.epoch == 1 and node.replica.decided_height + 3 <= slot
    network.start(*new)
    network.run(5 * DELTA_MS)
    _assert_signs_once(node, slot)
    lose(network, lambda *_: False)
    relink(network)
    assert_whole(network, payloads)


def a_link_comes_up_while_a_plan_is_being_stored():
    network = found(4, 1, 1)
    node = network.nodes[3]
    network.costs.sync_ms = lambda index, _size: 5 * DELTA_MS * (index == 3)
    lose(network, lambda _sender, _receiver, message: isinstance(message, Readiness))
    for delta_ms in (101, 102):
        approve(network, draft(network, range(4), delta_ms=delta_ms), by=[0, 1, 2])
        network.run(DELTA_MS)
        relink(network)
    wait(network, lambda: len({each.change_id for each in sent_by(node, Readiness)}) == 2)
    stored = (
        node.store.get(MARKS, PLAN_MARK + each.change_id) for each in sent_by(node, Readiness)
    )
    assert all(stored), "it was ready before the plan was on disk"


def a_decision_overtakes_the_proof_of_its_epoch():
    """It was waiting for a sync when the link came up."""
    network = found(4, 1, 1)
    network.crash(0)
    change(network, [0, 1, 2, *add_candidates(network, 1)])
    payloads = load(network, 1, origins=[1])
    settle(network)
    late = Announcement(network.nodes[1].archive.decision(3))
    assert 4 in (each.signer for each in late.decision.signatures)
    network.tamper = lambda _sender, receiver, message: (
        [late, message] if receiver == 0 and isinstance(message, Succession) else [message]
    )
    network.start(0)
    network.run(5 * DELTA_MS)
    assert not network.nodes[0].faults, "an honest validator was blamed"
    assert_whole(network, payloads + load(network, 2, origins=[0]))
