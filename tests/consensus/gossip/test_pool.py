"""Which batches a validator acknowledges, and when they become certified."""

import pytest
from msgspec.structs import replace

from consensus.chain.batch import NO_DIGEST, Batch
from consensus.chain.staging import encoded
from consensus.gossip.acknowledgements import Acknowledgement, Certificates
from consensus.gossip.pool import Offer, Pool, RepeatGossip
from consensus.limits import LOOKAHEAD, MAX_LOST_BATCHES, RELAY_DELTAS, WINDOW
from consensus.message import MisbehaviourError
from tests.consensus.rig import Cast, at


class Receiver(Cast):
    """Validator 4 of (5, 2, 0), which is offered the batches of origin 0."""

    def __init__(self):
        super().__init__(5, 2, 0)
        self.host = self.runtime(4)
        self.disk = self.host.store._store
        self.certificates = Certificates(self.host, self.genesis)
        self.pool = Pool(self.host, self.certificates, self.genesis)

    def offer(self, *batches):
        for batch in batches:
            self.pool.receive_offer(0, Offer(batch, self.crypto[0].sign(batch.tip.statement)))
        self.sync()

    def acknowledge(self, signer, batch):
        signature = self.crypto[signer].sign(batch.tip.statement)
        self.pool.receive_acknowledgement(signer, Acknowledgement(batch.tip, signature))

    def commit(self, batch):
        self.pool.commit(replace(self.genesis, tips=(batch.tip, *self.genesis.tips[1:])))

    def sync(self):
        self.disk.write(encoded(self.host.store.take()))
        self.host.store.synced()

    @property
    def acknowledged(self):
        self.sync()
        return [m.tip for _, m in self.host.step.sends if isinstance(m, Acknowledgement)]


@pytest.fixture
def receiver():
    return Receiver()


def run_of(count, incarnation=0, payload=b"payload"):
    batches, previous = [], NO_DIGEST
    for number in range(1, count + 1):
        batches.append(Batch(0, incarnation, number, previous, payload))
        previous = batches[-1].tip.digest
    return batches


def test_a_batch_is_stored_and_acknowledged_only_after_its_predecessor(receiver):
    first, second = run_of(2)
    receiver.offer(second)
    assert (receiver.acknowledged, receiver.host.store.take()) == ([], [])
    receiver.offer(first, first)
    assert receiver.acknowledged == [first.tip, second.tip]
    assert receiver.host.archive.batch(second.tip.key) == second


def test_the_window_moves_with_execution_and_not_with_decisions(receiver):
    batches = run_of(LOOKAHEAD + 1)
    receiver.offer(*batches)
    receiver.commit(batches[0])
    assert len(receiver.acknowledged) == WINDOW
    receiver.pool.release([batches[0].tip.key])
    assert len(receiver.acknowledged) == WINDOW + 1
    assert receiver.pool.find(0, LOOKAHEAD + 1, batches[-1].tip.digest) is None


def test_a_second_digest_for_a_number_is_evidence_and_is_not_acknowledged(receiver):
    [first], [second] = run_of(1), run_of(1, payload=b"other")
    receiver.offer(first, second)
    assert receiver.acknowledged == [first.tip]
    assert [(e.validator, e.kind) for e in receiver.host.archive.evidence()] == [(0, "batch")]


def test_only_a_higher_incarnation_is_acknowledged_again_and_only_a_few_times(receiver):
    receiver.offer(*(run_of(1, incarnation)[0] for incarnation in (5, 4, 6, 7, 8)))
    assert [tip.incarnation for tip in receiver.acknowledged] == [5, 6]
    assert receiver.host.archive.evidence() == []


def test_a_losing_branch_is_kept_until_its_origin_has_it_back(receiver):
    [winner], [loser] = run_of(1), run_of(1, incarnation=3)
    receiver.offer(winner, loser)
    receiver.commit(winner)
    assert receiver.host.archive.batch(loser.tip.key) == loser
    receiver.pool.release([winner.tip.key])
    assert [entry.batch for entry in receiver.pool.due_to(0)] == [loser]
    receiver.acknowledge(1, loser)
    assert receiver.host.archive.batch(loser.tip.key) == loser
    receiver.acknowledge(0, loser)
    assert receiver.host.archive.batch(loser.tip.key) is None
    assert receiver.host.archive.batch(winner.tip.key) == winner


def test_a_certificate_takes_t_s_plus_one_distinct_signers(receiver):
    [batch] = run_of(1)
    for signer in (1, 1, 2):
        receiver.acknowledge(signer, batch)
    assert receiver.certificates.best == {}
    receiver.acknowledge(3, batch)
    assert receiver.certificates.best[0].tip == batch.tip


def test_forged_gossip_is_a_fault(receiver):
    [batch] = run_of(1)
    signature = receiver.crypto[1].sign(batch.tip.statement)
    with pytest.raises(MisbehaviourError):
        receiver.pool.receive_offer(1, Offer(batch, signature))
    with pytest.raises(MisbehaviourError):
        receiver.pool.receive_acknowledgement(2, Acknowledgement(batch.tip, signature))


def test_a_batch_of_an_unknown_seat_is_early_and_is_asked_for_again(receiver):
    [batch] = run_of(1)
    receiver.pool.receive_offer(1, Offer(replace(batch, origin=5), bytes(64)))
    receiver.pool.ask_for_what_was_dropped()
    assert receiver.host.step.sends == [(1, RepeatGossip())]


def test_an_uncommitted_batch_is_passed_to_those_who_have_not_acknowledged_it(receiver):
    committed, uncommitted = run_of(2)
    receiver.offer(committed, uncommitted)
    receiver.commit(committed)
    receiver.acknowledge(2, uncommitted)
    assert receiver.pool.poll() == RELAY_DELTAS * 100
    receiver.host.now = at(RELAY_DELTAS * 100)
    assert receiver.pool.poll() is None
    offers = [(peer, each.batch) for peer in range(4) for each in receiver.pool.due_to(peer)]
    assert offers == [(1, uncommitted), (3, uncommitted)]


def test_only_so_many_lost_batches_wait_for_an_origin(receiver):
    count = MAX_LOST_BATCHES + 3
    losers = run_of(count, incarnation=3)
    for winner, loser in zip(run_of(count), losers, strict=True):
        receiver.offer(winner, loser)
        receiver.commit(winner)
        receiver.pool.release([winner.tip.key])
    assert [entry.batch for entry in receiver.pool.due_to(0)] == losers[3:]
    assert receiver.host.archive.batch(losers[2].tip.key) is None
