"""Assertions on each slot message, made before this validator signs or sends it.

They compare the message with the journal alone. So they hold across restarts and whatever any
number of peers send, and one that fails is a bug in this node, which stops it.
"""

from consensus.agreement.binary_agreement import Aux, Conf, RoundShare
from consensus.agreement.block_agreement import GiveUp, Output
from consensus.agreement.common_subset import Input
from consensus.agreement.fast_path import Abandon, Confirm, Locked, Proposal, Vote
from consensus.agreement.iteration import Commit, Forward, IterationMessage, Notify, Propose, Status
from consensus.agreement.journal import Journal
from consensus.agreement.reliable_broadcast import Echo, Echoed
from consensus.message import Key, SlotMessage


def assert_may_say(journal: Journal, message: SlotMessage) -> None:
    _assert_fast_path(journal, message)
    if isinstance(message, IterationMessage | Output | GiveUp):
        _assert_block_agreement(journal, message)
    _assert_common_subset(journal, message)


def _assert_fast_path(journal: Journal, message: SlotMessage) -> None:
    if isinstance(message, Proposal | Vote | Confirm):
        assert Key(Abandon) not in journal, "it has abandoned the fast path"
    if isinstance(message, Confirm):
        note = journal.get(Locked)
        assert note and note.lock.manifest.hash == message.manifest_hash, "it lacks the lock"
    if isinstance(message, Abandon) and (confirm := journal.get(Confirm)):
        assert message.locked == confirm.manifest_hash, "it hides the lock that it confirmed"


def _assert_block_agreement(journal: Journal, message: SlotMessage) -> None:
    assert not (journal.get(Output) or journal.get(GiveUp)), "its block agreement has ended"
    if isinstance(message, Status):
        assert Key(Abandon) in journal, "it has not abandoned the fast path"
        for earlier in (each for each in journal if isinstance(each, Status)):
            assert earlier.iteration < message.iteration, "its iteration has fallen"
            assert earlier.value.rank <= message.value.rank, "its rank has fallen"
    if isinstance(message, Propose | Forward | Commit | Notify):
        assert Key(Status, message.iteration) in journal, "it has not entered the iteration"
        assert Key(Status, message.iteration + 1) not in journal, "it has left the iteration"
    if isinstance(message, Notify):
        assert message.value.rank == message.iteration, "the value has another rank"


def _assert_common_subset(journal: Journal, message: SlotMessage) -> None:
    match message:
        case Input():
            ending = journal.get(Output) or journal.get(GiveUp)
            assert ending and ending.value == message.value, "block agreement gave no such value"
        case Echo():
            note = journal.get(Echoed, message.instance)
            assert note and note.manifest.hash == message.manifest_hash, "it lacks the manifest"
        case Conf():
            assert journal.get(Aux, message.instance, message.round), "it has sent no Aux"
        case RoundShare():
            assert journal.get(Conf, message.instance, message.round), "it has sent no Conf"
