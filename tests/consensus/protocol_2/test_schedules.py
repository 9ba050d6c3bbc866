"""The rules that came with protocol 2 hold, and each is needed: without it a schedule fails."""

import pytest

from consensus.agreement.binary_agreement import BVal
from consensus.agreement.block_agreement import GiveUp
from consensus.agreement.iteration import Timeout
from consensus.limits import MAX_WITHDRAWALS
from consensus.validators.committee import Versions
from tests.consensus.epochs.operators import approve, draft, found, wait
from tests.consensus.protocol_2 import changes, faults, results, slowness
from tests.consensus.scenario import DELTA_MS, sent_by

# For each schedule, its faults and what it must say of each.
CAUGHT = {
    slowness.delays_of_six_deltas_for_good: {
        faults.one_round: "it gave up",
        faults.rounds_keep_their_times: "it gave up",
    },
    slowness.each_round_has_distinct_leaders: {faults.later_rounds_draw_from_all: "no honest"},
    slowness.a_validator_restarts_in_a_later_round: {
        faults.old_rounds_take_the_fast_path_with_them: "hid its lock"
    },
    slowness.a_dummy_message_comes_long_before_its_slot: {
        faults.any_early_message_dates_the_entry: "back-dated"
    },
    slowness.a_peer_drips_its_decisions: {faults.slow_peers_keep_their_place: "still behind"},
    results.two_pairs_run_different_code: {
        faults.t_s_plus_one_certify: "was certified",
        faults.disputes_do_not_stall: "did not stall",
    },
    results.a_validator_restarts_with_other_code: {
        faults.signs_again_without_asking: "a second result"
    },
    results.a_chain_of_protocol_1_splits_and_is_repaired: {
        faults.certificates_not_shown: "unnoticed",
        faults.the_choice_is_forgotten: "halted again",
    },
    results.a_split_happens_in_plain_sight: {faults.late_signatures_not_compared: "unnoticed"},
    results.a_repaired_node_goes_wrong_again: {
        faults.overruled_certificates_ignored: "wrong state"
    },
    results.a_stall_begins_while_a_block_executes: {},
    results.a_member_joins_past_a_header_that_needs_it: {
        faults.every_header_is_awaited: "stopped for good"
    },
    changes.an_upgrade_waits_for_those_who_can_run_it: {
        faults.anything_is_approved: "it approved",
        faults.ready_for_anything: "it was ready",
    },
    changes.terms_try_to_lower_the_versions: {faults.versions_may_fall: "the protocol fell"},
    changes.withdrawn_approvals_are_used: {
        faults.withdrawals_ignored: "some were ready",
        faults.withdrawals_kept_in_memory: "some were ready",
    },
    changes.a_change_that_was_ready_loses_an_approval: {
        faults.withdrawals_ignored: "acknowledged",
        faults.withdrawals_not_passed_on: "acknowledged",
    },
    changes.an_approver_withdraws_behind_the_collectors_backs: {
        faults.late_approvals_not_added: "stopped the change"
    },
    changes.a_member_loses_the_answer_to_its_accusation: {
        faults.the_id_omits_answers: "its share is lost"
    },
    changes.retired_keys_move_the_end_of_their_epoch: {faults.the_id_omits_heights: "not pin"},
    changes.retired_keys_come_back_after_an_hour: {
        faults.leavers_always_welcome: "a member still links",
        faults.leavers_welcome_while_catching_up: "catching up links",
    },
    changes.a_departed_validator_returns_late_with_a_needed_signature: {
        faults.leavers_never_called_back: "shut out"
    },
}


@pytest.mark.parametrize("schedule", CAUGHT)
def test_schedule(schedule):
    schedule()


@pytest.mark.parametrize(
    "plant, schedule", [(plant, each) for each, plants in CAUGHT.items() for plant in plants]
)
def test_the_schedule_catches(plant, schedule, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(AssertionError, match=CAUGHT[schedule][plant]):
        schedule()


def test_withdrawals_hold_in_protocol_1_too():
    changes.withdrawn_approvals_are_used(protocol=1)


@pytest.mark.parametrize("protocol, deltas, iteration", [(1, 6, 2), (2, 50, 8)])
def test_a_network_that_is_too_slow_for_the_last_round_gives_up(protocol, deltas, iteration):
    network = slowness.honest_links_turn_slow(deltas, protocol)
    [give_up] = sent_by(network.nodes[0], GiveUp)
    signer, signature = give_up.timeouts[0].signer, give_up.timeouts[0].signature
    assert network.nodes[0].crypto.verify(signer, ("timeout", 1, iteration), signature)


def test_messages_for_far_rounds_and_iterations_count_as_wasted():
    network = found(3, 1, 0)
    replica, sign = network.nodes[0].replica, network.nodes[1].crypto.sign
    rounds = [BVal(1, 0, number, True) for number in range(1, 9)]
    timeouts = [Timeout(1, number, sign(("timeout", 1, number))) for number in range(1, 9)]
    for messages in (rounds, timeouts):
        useful = [replica.receive(network.now, 1, message) for message in messages]
        assert useful == [True] * 2 + [False] * 6


def test_a_validator_that_is_too_old_halts_and_blames_nobody():
    network = found(4, 1, 1, real_signatures=True)
    for index in range(3):
        changes.restart(network, index, can_run=Versions(3))
    network.run(DELTA_MS)
    approve(network, draft(network, range(4), versions=Versions(3)), by=range(3))
    node = network.nodes[3]
    wait(network, lambda: node.halt)
    assert "too old: from block 2 the chain runs protocol 3" in node.halt.reason
    assert node.faults == []


def test_a_validator_cannot_make_its_peers_keep_withdrawals_without_end():
    network = found(4, 1, 1)
    terms = draft(network, range(4))
    for _ in range(MAX_WITHDRAWALS):
        approve(network, terms, by=[0])
        changes.withdraw(network, 0, terms)
    with pytest.raises(ValueError, match="withdrawn too often"):
        approve(network, terms, by=[0])
