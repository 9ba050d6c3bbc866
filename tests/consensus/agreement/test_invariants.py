"""A replica refuses to say what its own journal rules out."""

import pytest

from consensus.agreement.binary_agreement import Conf, RoundShare
from consensus.agreement.block_agreement import GiveUp
from consensus.agreement.common_subset import Input
from consensus.agreement.fast_path import Abandon, Confirm, Locked, Vote
from consensus.agreement.iteration import Commit, Notify, Status, Timeout
from consensus.agreement.ranked import RankedValue
from consensus.agreement.reliable_broadcast import Echo
from tests.consensus.rig import Cast, Rig

CAST = Cast(4, 1, 1)
MANIFEST, _ = CAST.proposal()
HASH, LOCKED, ABANDON = MANIFEST.hash, Locked(1, CAST.lock(MANIFEST)), Abandon(1, None)


def value(rank):
    return RankedValue(MANIFEST, rank, None, ())


def status(iteration, rank=0):
    return Status(1, iteration, value(rank), ())


@pytest.mark.parametrize(
    "earlier, message, complaint",
    [
        ([ABANDON], Vote(1, HASH), "has abandoned"),
        ([LOCKED, ABANDON], Confirm(1, HASH), "has abandoned"),
        ([], Confirm(1, HASH), "lacks the lock"),
        ([LOCKED], Confirm(1, bytes(32)), "lacks the lock"),
        ([LOCKED, Confirm(1, HASH)], ABANDON, "hides the lock"),
        ([], status(1), "has not abandoned"),
        ([ABANDON, status(2)], status(1), "iteration has fallen"),
        ([ABANDON, status(2, rank=1)], status(3), "rank has fallen"),
        ([ABANDON], Commit(1, 1, HASH), "has not entered"),
        ([ABANDON, status(1), status(2)], Commit(1, 1, HASH), "has left"),
        ([ABANDON, status(1)], Notify(1, 1, value(0)), "another rank"),
        ([GiveUp(1, value(0), ())], Timeout(1, 1), "has ended"),
        ([GiveUp(1, value(0), ())], Input(1, value(1)), "no such value"),
        ([], Echo(1, 0, HASH), "lacks the manifest"),
        ([], Conf(1, 0, 3, frozenset([True])), "no Aux"),
        ([], RoundShare(1, 0, 3, b""), "no Conf"),
    ],
)
def test_it_stops_before_it_signs(earlier, message, complaint):
    context = Rig(4, 1, 1).slot._context
    for each in earlier:
        (context.note if each is LOCKED else context.say)(each)
    with pytest.raises(AssertionError, match=complaint):
        context.say(message)
    assert message.key not in context._journal


def test_it_says_nothing_while_it_may_not_sign():
    context = Rig(4, 1, 1).slot._context
    context.runtime.may_sign = False
    with pytest.raises(AssertionError):
        context.say(Vote(1, HASH))
