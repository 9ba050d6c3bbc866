"""Schedules that a random search seldom finds, played on whole validators under all the checks.

Each raises a Violation if the protocol falls for it, and asserts that it really took place.
"""

from itertools import count

from consensus.agreement.buffers import Wake
from consensus.agreement.common_subset import Input
from consensus.agreement.fast_path import Abandon, Confirm, Proposal, Vote
from consensus.agreement.iteration import (
    Commit,
    Forward,
    LeaderShare,
    Notify,
    Propose,
    Status,
    Timeout,
    leader_coin_name,
)
from consensus.agreement.reliable_broadcast import Echo, Ready
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.gossip.pool import Offer
from consensus.limits import MAX_PAYLOAD_BYTES
from consensus.message import Lane, SlotMessage
from consensus.simulator.adversary.behaviour import Plot
from consensus.simulator.checks import liveness
from consensus.simulator.checks.lemmas import Lemmas
from consensus.simulator.checks.safety import Safety
from consensus.simulator.checks.verdict import Check, Violation
from consensus.simulator.scenario import DELTA_MS, Scenario, Timing
from consensus.simulator.stage import Stage
from consensus.validators.thresholds import Thresholds

A, B, C, X, Y = range(5)


class Script:
    """A timely network. Corrupt replicas hear all, and only what `lets_through` gets out."""

    def __init__(self, thresholds, corrupt, *, first_leader=None, **options):
        for seed in count():
            scenario = Scenario(
                seed, Thresholds(*thresholds), Timing.TIMELY, corrupt=corrupt, **options
            )
            self.stage = Stage(scenario)
            self.network, self.nodes = self.stage.network, self.stage.network.nodes
            if first_leader in (None, self._first_leader()):
                break
        self.plot = Plot(self.stage)
        Safety(self.stage)
        Lemmas(self.stage)
        self.deltas = lambda _sender, _receiver, _message: 0.01
        self.lets_through = lambda _sender, _receiver, _message: False
        self.network.delay_ms = lambda *route: self.deltas(*route) * DELTA_MS
        self.network.tamper = self._tamper
        self.network.observers.append(self._check_new_blocks)
        self.network.start()
        self.wait(1)

    def wait(self, deltas):
        self.network.run(deltas * DELTA_MS)

    def wait_for(self, index, kind):
        """The first message of this kind that the node sends, at the moment that it does."""
        assert self.network.run_until(lambda: self.sent(index, kind), 100 * DELTA_MS)
        return self.sent(index, kind)[0]

    def sent(self, index, kind):
        return [message for message in self.nodes[index].sent if isinstance(message, kind)]

    def forge(self, senders, receivers, message, deltas=0):
        for sender in senders:
            for receiver in receivers:
                self.plot.send(sender, receiver, self.plot.forger.sign(sender, message), deltas)

    def finish(self, *payloads):
        self.wait(1000)
        if violation := liveness.undone(self.stage):
            raise violation
        for index in self.stage.scenario.honest:
            assert sorted(self.nodes[index].payloads()) == sorted(payloads)

    def _check_new_blocks(self, _index, step):
        if step.slots:
            liveness.check_blocks_are_of_use(self.stage, payloads=1)

    def _first_leader(self):
        coin = self.nodes[0].crypto.combine_shares(leader_coin_name(1, 1), {})
        return int.from_bytes(coin, "big") % len(self.nodes)

    def _tamper(self, sender, receiver, message):
        corrupt = self.stage.scenario.corrupt
        is_free = sender not in corrupt or receiver in corrupt
        return [message] if is_free or self.lets_through(sender, receiver, message) else []


def delivery_before_the_value():
    """C delivers A's broadcast before its value comes. A and B still need C's Echo."""
    script = Script((5, 2, 0), corrupt=(X, Y), fast_path=False)
    script.deltas = lambda *route: 0.9 if (*route[:2], type(route[2])) == (A, C, Input) else 0.01
    script.network.submit(A, b"payload")
    value = script.wait_for(A, Input).value.hash
    script.forge([X], [B], Echo(1, A, value))
    script.forge([X, Y], [C], Ready(1, A, value))
    script.finish(b"payload")
    said = [type(each) for each in script.sent(C, Echo | Ready) if each.instance == A]
    assert said == [Ready, Echo]


def header_before_the_proposal():
    """The leader proposes two manifests, and B sees A's header of one before it gets the other."""
    liar = 2
    script = Script((3, 1, 0), corrupt=(liar,), first_leader=liar, fast_path=False)
    script.deltas = lambda sender, receiver, _m: 0.95 if (sender, receiver) == (B, A) else 0.01
    script.network.submit(A, b"payload")
    script.wait_for(A, Propose)
    first = script.wait_for(liar, Propose)
    forger = script.plot.forger
    second = forger.propose(liar, 1, 1, forger.rival_value(1, first.value.hash))
    script.forge([liar], [A], first)
    script.forge([liar], [B], second, deltas=0.2)
    script.lets_through = lambda _s, _r, message: isinstance(message, LeaderShare)
    script.finish(b"payload")
    headers = [
        [f.manifest_hash for f in script.sent(i, Forward) if f.proposer == liar] for i in (A, B)
    ]
    assert headers == [[first.value.hash], [second.value.hash]]
    assert script.sent(A, Commit)[0].statement == Commit(1, 1, first.value.hash).statement
    assert [commit.iteration for commit in script.sent(B, Commit)] == [2]


def votes_without_their_manifest():
    """The leader keeps its manifest from one validator, and gives its Vote to that one alone."""
    leader, victim = 0, 3
    script = Script((4, 1, 1), corrupt=(leader,))
    script.lets_through = lambda _sender, receiver, message: isinstance(
        message, Vote if receiver == victim else Proposal
    )
    script.network.submit(1, b"payload")
    script.finish(b"payload")
    assert all(script.sent(voter, Vote) for voter in (leader, 1, 2))
    assert not script.sent(victim, Vote | Confirm)
    assert [abandon.lock for abandon in script.sent(victim, Abandon)] == [None]


def a_certificate_kept_from_the_leader():
    """B's batches reach only X, which shows their certificates to all but each slot's leader."""
    script = Script((4, 1, 1), corrupt=(X,))
    script.deltas = lambda _s, receiver, m: 200 if isinstance(m, Offer) and receiver != X else 0.01

    def lets_through(_sender, receiver, message):
        if isinstance(message, Wake):
            return receiver != script.nodes[X].manifest(message.slot - 1).next_leader
        return isinstance(message, SlotMessage)

    script.lets_through = lets_through
    payloads = [b"first", b"second", b"third"]
    for payload in payloads:
        script.network.submit(B, payload)
        script.wait(5)
    assert not script.sent(A, Acknowledgement)
    script.finish(*payloads)
    assert script.nodes[A].archive.decided_height == len(payloads)


def commits_just_before_the_timeout():
    """Only A commits to the leader's value, and gets the other Commits too late to tell anyone."""
    script = Script((5, 2, 0), corrupt=(X, Y), first_leader=X, fast_path=False)
    script.deltas = lambda sender, _receiver, _message: 0.01 if sender in (X, Y) else 0.9
    script.lets_through = lambda sender, receiver, message: (
        (sender, receiver) == (X, A) and isinstance(message, Propose) and message.iteration == 1
    )
    script.network.submit(A, b"payload")
    script.wait_for(A, Status)
    entered_ms = script.network.now_ms
    commit = script.wait_for(A, Commit)
    script.forge([X, Y], [A], commit, deltas=7.95 - (script.network.now_ms - entered_ms) / DELTA_MS)
    script.forge([X, Y], [A, B, C], Timeout(1, 1), deltas=1)
    script.finish(b"payload")
    assert [status.value.rank for status in script.sent(A, Status)][:2] == [0, 1]
    assert 1 not in [notify.iteration for notify in script.sent(A, Notify)]


def large_batches_that_reach_one_validator():
    """B and C cannot execute for hundreds of Δ, and still decide each slot on time."""
    script = Script((5, 2, 0), corrupt=(X, Y))
    script.deltas = lambda sender, _r, m: 400 if (sender, m.lane) == (A, Lane.BULK) else 0.5
    script.lets_through = lambda _sender, receiver, message: (
        receiver == A and isinstance(message, Offer | Acknowledgement)
    )
    large = [bytes([fill]) * MAX_PAYLOAD_BYTES for fill in range(3)]
    small = [b"first", b"second", b"third", b"fourth"]
    script.network.submit(X, *large)
    for payload in small:
        script.wait(40)
        script.network.submit(B, payload)
    script.wait(40)
    for replica in (script.nodes[B].replica, script.nodes[C].replica):
        assert replica.executed_height == 0
        if replica.decided_height <= len(small):
            raise Violation(Check.PROGRESS, "consensus waits for execution")
    script.finish(*large, *small)


def a_link_reset_with_a_batch_in_flight():
    """B never gets A's first batch, and is the only one who can certify the next."""
    script = Script((3, 1, 0), corrupt=(2,))
    script.network.submit(A, b"in flight")
    script.network.disconnect(A, B, [Lane.BULK])
    script.wait(1)
    assert not script.sent(B, Acknowledgement)
    script.network.connect(A, B, [Lane.BULK])
    script.network.submit(A, b"later")
    script.finish(b"in flight", b"later")
