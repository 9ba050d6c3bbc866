"""Schedules in which honest validators pause or sync at the worst moment: one for each rule.

Each raises a Violation if the protocol falls for it, and asserts that it really took place.
"""

from operator import itemgetter

from consensus.agreement.buffers import Wake
from consensus.agreement.fast_path import Abandon
from consensus.agreement.iteration import (
    Commit,
    Forward,
    LeaderShare,
    Notify,
    Propose,
    Ranked,
    Status,
    Timeout,
)
from consensus.gossip.pool import Offer
from consensus.limits import MAX_PAYLOAD_BYTES
from consensus.simulator.scenario import DELTA_MS
from consensus.simulator.world.machine import Costs
from consensus.validators.committee import Signature
from tests.consensus.simulator.schedules import A, B, C, Script, X, Y

LIAR = 2  # of three
LARGE = [bytes([fill]) * MAX_PAYLOAD_BYTES for fill in range(2)]


class PauseBefore(Costs):
    """A pauses once, before the first message that `is_moment` picks has left."""

    def __init__(self, is_moment, deltas):
        self.is_moment, self.deltas, self.has_struck = is_moment, deltas, False

    def pause_ms(self, index, step):
        if index != A or self.has_struck or not any(self.is_moment(m) for _, m in step.sends):
            return 0
        self.has_struck = True
        return self.deltas * DELTA_MS


class SlowDisk(Costs):
    def __init__(self, deltas):
        self.deltas, self.large_syncs = deltas, 0

    def sync_ms(self, index, size_bytes):
        is_large = index != LIAR and size_bytes >= MAX_PAYLOAD_BYTES
        self.large_syncs += is_large
        return is_large * self.deltas * DELTA_MS


def is_liars_header(message):
    return isinstance(message, Forward) and (message.proposer, message.iteration) == (LIAR, 1)


class TwoProposals(Script):
    """The liar leads iteration 1, and has a proposal ready for each of A and B."""

    def __init__(self, honest_deltas):
        super().__init__((3, 1, 0), corrupt=(LIAR,), first_leader=LIAR, fast_path=False)
        self.network.submit(A, b"payload")
        self.wait_for(A, Propose)
        self.first, forger = self.wait_for(LIAR, Propose), self.plot.forger
        self.second = forger.propose(LIAR, 1, 1, forger.rival_value(1, self.first.value.hash))
        self.wait(0.1)
        self.deltas = lambda sender, _r, _m: 0.01 if sender == LIAR else honest_deltas

    def release(self, *, second_after_deltas=0):
        self.forge([LIAR], [A], self.first)
        self.forge([LIAR], [B], self.second, second_after_deltas)

    def elect(self):
        self.wait_for(A, LeaderShare)
        self.wait(1)

    def finish_with_no_commit_to_the_liar(self, *payloads):
        self.finish(b"payload", *payloads)
        headers = [next(filter(is_liars_header, self.nodes[i].sent)) for i in (A, B)]
        assert headers[0].manifest_hash != headers[1].manifest_hash
        commits = (commit for index in (A, B) for commit in self.sent(index, Commit))
        assert [commit.iteration for commit in commits if commit.slot == 1] == [2, 2]


def a_pause_before_the_header_leaves():
    """A's header leaves late. B's wait ends before it arrives, so A's must still be running."""
    script = TwoProposals(honest_deltas=0.95)
    script.elect()
    script.network.costs = costs = PauseBefore(is_liars_header, 1.5)
    script.release(second_after_deltas=1)
    script.finish(b"payload")
    assert costs.has_struck
    assert script.sent(B, Commit)[0].statement == Commit(1, 1, script.second.value.hash).statement
    assert [commit.iteration for commit in script.sent(A, Commit)] == [2]


def pauses_with_the_headers_in_the_sockets():
    """A and B each wake with the wait over, and the other's header unread."""
    script = TwoProposals(honest_deltas=0.5)
    script.elect()
    script.release()
    script.wait(0.1)
    for index in (A, B):
        script.network.pause(index, 1.5 * DELTA_MS)
    script.finish_with_no_commit_to_the_liar()


def headers_held_up_by_full_sockets():
    """Both proposals are clean, but the other headers have come when the leader is known."""
    script = TwoProposals(honest_deltas=1.3)
    script.release()
    script.wait(3)
    script.deltas = lambda *_: 0.01
    script.finish_with_no_commit_to_the_liar()


def two_proposals_behind_large_batches():
    """The liar releases large batches with its proposals, and syncing them takes longer than Δ."""
    script = TwoProposals(honest_deltas=0.4)
    script.elect()
    script.network.costs = disk = SlowDisk(1.5)
    script.lets_through = lambda _s, _r, message: isinstance(message, Offer)
    script.network.submit(LIAR, *LARGE)
    script.release()
    script.finish_with_no_commit_to_the_liar(*LARGE)
    assert disk.large_syncs >= 2


def a_large_batch_in_every_iteration():
    """The liar tries to fail κ iterations by keeping a disk busy, and helps with giving up."""
    script = Script((3, 1, 0), corrupt=(LIAR,), fast_path=False, protocol=1)
    script.network.costs = disk = SlowDisk(10)
    script.lets_through = lambda _s, _r, message: isinstance(message, Offer)
    script.network.submit(A, b"payload")
    for iteration, payload in enumerate(LARGE, start=1):
        script.network.run_until(
            lambda i=iteration: len(script.sent(A, Status)) >= i, 20 * DELTA_MS
        )
        script.network.submit(LIAR, payload)
        script.forge([LIAR], [A, B], Timeout(1, iteration), deltas=7)
    script.finish(b"payload", *LARGE)
    assert disk.large_syncs >= 2


class LoneCommit(Script):
    """X leads iteration 1 and proposes to A alone, so only A can give that value its rank."""

    def __init__(self):
        super().__init__((5, 2, 0), corrupt=(X, Y), first_leader=X, fast_path=False)
        self.lets_through = lambda sender, receiver, message: (
            (sender, receiver) == (X, A) and isinstance(message, Propose) and message.iteration == 1
        )
        self.network.submit(A, b"payload")

    def give_rank(self, at_deltas):
        """So many Δ after B's entry."""
        self.wait_for(B, Status)
        entered_ms = self.network.now_ms
        self.forge([X, Y], [A, B, C], Timeout(1, 1), deltas=8)
        commit = self.wait_for(A, Commit)
        self.forge([X, Y], [A], commit, at_deltas - (self.network.now_ms - entered_ms) / DELTA_MS)

    def finish_with_no_notify(self):
        self.finish(b"payload")
        assert self.sent(A, Ranked)[0].iteration == 1
        assert 1 not in [notify.iteration for notify in self.sent(A, Notify)]


def a_pause_before_the_entry():
    """A enters 3Δ late. Its own 6Δ then end after the others have moved on."""
    script = LoneCommit()
    script.wait_for(A, Abandon)
    script.network.pause(A, 3 * DELTA_MS)
    script.lets_through = lambda sender, receiver, message, only=script.lets_through: (
        isinstance(message, Wake | Abandon) or only(sender, receiver, message)
    )
    script.deltas = lambda _sender, _receiver, message: 0.9 if isinstance(message, Ranked) else 0.01
    script.give_rank(at_deltas=7.9)
    script.finish_with_no_notify()


def a_pause_before_the_value_leaves():
    """A holds the value at 5Δ, and it leaves at 9Δ."""
    script = LoneCommit()
    script.network.costs = PauseBefore(lambda message: isinstance(message, Ranked), 4)
    script.give_rank(at_deltas=5)
    script.finish_with_no_notify()


def timeouts_that_overtake_the_value():
    """B sleeps while A's value and then Y's Status arrive, and reads the value last."""
    script = LoneCommit()
    script.network.random.choice = lambda sockets: max(sockets, key=itemgetter(0))
    script.give_rank(at_deltas=5)
    script.network.pause(B, 9 * DELTA_MS)
    timeout = script.wait_for(C, Timeout)
    signed = {C: timeout} | {each: script.plot.forger.sign(each, timeout) for each in (X, Y)}
    timeouts = tuple(Signature(signer, each.signature) for signer, each in signed.items())
    script.forge([Y], [B], Status(1, 2, script.sent(Y, Status)[0].value, timeouts))
    script.finish(b"payload")
    assert script.sent(A, Notify)[0].iteration == 1
    assert [status.value.rank for status in script.sent(B, Status)][:2] == [0, 1]
