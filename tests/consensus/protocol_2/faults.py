"""Each takes one rule out, through pytest's `monkeypatch`."""

from consensus.agreement import block_agreement
from consensus.agreement.context import SlotContext
from consensus.agreement.early import EarlyMessages
from consensus.agreement.iteration import Iteration
from consensus.chain import terms
from consensus.epochs.collector import Collector
from consensus.epochs.contacts import Contacts
from consensus.epochs.context import ChangeContext
from consensus.epochs.incoming import Incoming
from consensus.epochs.messages import Plan
from consensus.epochs.withdrawals import Withdrawals
from consensus.gossip.fetch import Fetcher
from consensus.sync.headers import Certifier
from consensus.sync.splits import Splits
from consensus.validators.committee import Committee
from tests.consensus.simulator.faults import lift_invariants, wrap


def _replace(patch, owner, name, value):
    patch.setattr(owner, name, lambda *_: value)


def one_round(patch):
    patch.setattr(Committee, "rounds", 1)


def rounds_keep_their_times(patch):
    def init(original, iteration, *arguments):
        original(iteration, *arguments)
        iteration._stretch = 1

    wrap(patch, Iteration, "__init__", init)


def later_rounds_draw_from_all(patch):
    def elect(original, committee, contributors, iteration, coin_of):
        if iteration <= committee.thresholds.kappa:
            return original(committee, contributors, iteration, coin_of)
        return (coin_of(iteration) or 0) % len(committee.seats)

    wrap(patch, block_agreement, "elect_leader", elect)


def old_rounds_take_the_fast_path_with_them(patch):
    lift_invariants(patch)

    def forget(original, context, is_obsolete):
        original(context, lambda number: number == 0 or is_obsolete(number))

    wrap(patch, SlotContext, "forget_iterations", forget)


def any_early_message_dates_the_entry(patch):
    def release(original, early, slot):
        held = original(early, slot)
        return [each._replace(since_ms=held[0].since_ms) for each in held]

    wrap(patch, EarlyMessages, "release", release)


def slow_peers_keep_their_place(patch):
    _replace(patch, Fetcher, "_requeue", None)


def t_s_plus_one_certify(patch):
    patch.setattr(Committee, "header_quorum", property(lambda c: c.thresholds.one_honest))


def disputes_do_not_stall(patch):
    patch.setattr(Certifier, "last_executable_height", 10**6)


def signs_again_without_asking(patch):
    _replace(patch, Certifier, "_must_ask", False)


def certificates_not_shown(patch):
    _replace(patch, Splits, "show", None)


def late_signatures_not_compared(patch):
    _replace(patch, Splits, "compare", None)


def the_choice_is_forgotten(patch):
    _replace(patch, Splits, "is_resolved", False)


def overruled_certificates_ignored(patch):
    def note(original, certifier, committee, entry, by_header):
        entry.overruled = None
        original(certifier, committee, entry, by_header)

    wrap(patch, Certifier, "_note_dispute", note)


def every_header_is_awaited(patch):
    _replace(patch, Splits, "is_certified_past", False)


def anything_is_approved(patch):
    _replace(patch, ChangeContext, "lacks", None)


def ready_for_anything(patch):
    def obstacle(original, incoming, offered):
        found = original(incoming, offered)
        return None if found and "upgraded" in found else found

    wrap(patch, Incoming, "_obstacle", obstacle)


def versions_may_fall(patch):
    _replace(patch, terms, "_check_versions", None)


def withdrawals_ignored(patch):
    _replace(patch, Withdrawals, "undo", False)


def withdrawals_kept_in_memory(patch):
    def keep(withdrawals, withdrawal):
        withdrawals._held[withdrawal.signer, withdrawal.deal_digest] = withdrawal

    patch.setattr(Withdrawals, "_keep", keep)
    _replace(patch, Withdrawals, "repeat", None)


def withdrawals_not_passed_on(patch):
    _replace(patch, Withdrawals, "repeat", None)


def late_approvals_not_added(patch):
    patch.setattr(Collector, "_update_approvals", lambda collector, _: collector._plan)


def the_id_omits_answers(patch):
    wrap(patch, Plan, "digests", lambda original, plan, _protocol: original(plan, 1))


def the_id_omits_heights(patch):
    patch.setattr(Committee, "id", property(lambda committee: committee.change_id))


def leavers_always_welcome(patch):
    _replace(patch, Contacts, "_welcomes_leavers_of", True)


def leavers_welcome_while_catching_up(patch):
    def welcomes(original, contacts, last):
        return contacts._certifier.settled_height < last.height or original(contacts, last)

    wrap(patch, Contacts, "_welcomes_leavers_of", welcomes)


def leavers_never_called_back(patch):
    _replace(patch, Contacts, "poll", None)
