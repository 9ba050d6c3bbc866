"""Buffers, the fast path, and the pairs that carry its lock into the slow path."""

import pytest
from msgspec.structs import replace
from nacl.signing import VerifyKey

from consensus.agreement.buffers import Basis, Wake
from consensus.agreement.common_subset import Input
from consensus.agreement.fast_path import Abandon, Confirm, Proposal, Vote
from consensus.agreement.iteration import Status
from consensus.agreement.ranked import Pair, RankedValue
from consensus.message import MisbehaviourError
from tests.consensus.rig import Rig


@pytest.fixture
def rig():
    return Rig(6, 2, 1)


def test_each_step_waits_for_n_minus_t_a(rig):
    manifest, basis = rig.proposal()
    rig.hear([0], Proposal(1, basis))
    assert [vote.manifest_hash for vote in rig.said(Vote)] == [manifest.hash]
    rig.hear([0, 1, 2, 2], Vote(1, manifest.hash))
    assert not rig.said(Confirm)
    rig.hear([3], Vote(1, manifest.hash))
    assert rig.said(Confirm)
    rig.hear([0, 1, 2, 2], Confirm(1, manifest.hash))
    assert rig.decision is None
    rig.hear([3], Confirm(1, manifest.hash))
    assert (rig.decision.manifest, rig.decision.path) == (manifest, "fast")
    assert rig.decision.is_certified(rig.committee.verify, rig.thresholds)


def test_only_a_buffer_with_a_batch_wakes_a_validator(rig):
    rig.hear([1], Wake(1, 0, ()))
    assert (len(rig.journal), rig.slot.deadline_ms) == (0, None)
    rig.hear([2], Wake(1, 0, (rig.certificate(3),)))
    assert rig.said(Wake)[0].certificates == (rig.certificate(3),)


def test_a_second_proposal_gets_no_vote(rig):
    rig.hear([0], Proposal(1, rig.proposal(0)[1]))
    rig.hear([0], Proposal(1, rig.proposal(1)[1]))
    assert [vote.manifest_hash for vote in rig.said(Vote)] == [rig.proposal(0)[0].hash]


def short_certificate(basis):
    certificate = basis.certificates[0]
    return replace(certificate, acknowledgements=certificate.acknowledgements[1:])


BAD_BASES = {
    "too few buffers": lambda b: Basis(b.buffers[1:], b.certificates),
    "a buffer twice": lambda b: Basis((b.buffers[1], *b.buffers[1:]), b.certificates),
    "a censored buffer": lambda b: Basis(
        (replace(b.buffers[0], tips=()), *b.buffers[1:]), b.certificates
    ),
    "an unknown signer": lambda b: Basis(
        (replace(b.buffers[0], signer=63), *b.buffers[1:]), b.certificates
    ),
    "no certificate": lambda b: Basis(b.buffers, ()),
    "a short certificate": lambda b: Basis(b.buffers, (short_certificate(b),)),
}


@pytest.mark.parametrize("flaw", BAD_BASES)
def test_an_invalid_proposal_is_a_fault(rig, flaw):
    with pytest.raises(MisbehaviourError):
        rig.hear([0], Proposal(1, BAD_BASES[flaw](rig.proposal()[1])))
    assert len(rig.journal) == 0


def test_only_the_leader_proposes_and_a_faulty_peer_is_not_heard_again(rig):
    with pytest.raises(MisbehaviourError, match="not the leader"):
        rig.hear([1], Proposal(1, rig.proposal()[1]))
    rig.hear([1], Wake(1, 0, (rig.certificate(0),)))
    assert len(rig.journal) == 0


def assert_abandons_three_deltas_after_a_late_waking(rig):
    rig.wait(10)
    rig.hear([1], Wake(1, 0, (rig.certificate(0),)))
    rig.wait(2.99)
    assert not rig.said(Abandon)
    rig.wait(0.02)
    assert rig.said(Abandon)


def test_it_abandons_three_deltas_after_waking_and_then_never_votes(rig):
    assert_abandons_three_deltas_after_a_late_waking(rig)
    rig.hear([0], Proposal(1, rig.proposal()[1]))
    assert not rig.said(Vote)


@pytest.mark.parametrize("has_lock", [False, True])
def test_its_vote_and_its_confirm_each_renew_the_three_deltas_once(rig, has_lock):
    manifest, basis = rig.proposal()
    rig.hear([1], Wake(1, 0, (rig.certificate(0),)))
    rig.wait(2.99)
    rig.hear([0], Proposal(1, basis))
    if has_lock:
        rig.wait(2.99)
        rig.hear(range(4), Vote(1, manifest.hash))
    rig.wait(2.99)
    rig.hear([0], Proposal(1, basis))
    rig.hear([0, 1], Vote(1, manifest.hash))
    rig.hear([0, 1], Confirm(1, manifest.hash))
    assert not rig.said(Abandon)
    rig.wait(0.02)
    [abandon] = rig.said(Abandon)
    assert abandon.locked == (manifest.hash if has_lock else None)


def test_a_confirm_before_waking_starts_no_wait(rig):
    rig.hear([0], Abandon(1, rig.lock(rig.proposal()[0])))
    assert rig.said(Confirm)
    assert_abandons_three_deltas_after_a_late_waking(rig)


@pytest.mark.parametrize("deltas, is_strained", [(0.99, False), (1.01, True)])
def test_a_slot_is_strained_if_its_lock_takes_over_delta(rig, deltas, is_strained):
    manifest, basis = rig.proposal()
    rig.wait(10)
    rig.hear([0], Proposal(1, basis))
    rig.wait(deltas)
    assert rig.slot.fast_path.is_strained == is_strained
    rig.hear(range(4), Vote(1, manifest.hash))
    rig.wait(10)
    assert rig.slot.fast_path.is_strained == is_strained


def test_missing_validators_are_no_strain(rig):
    for peer in (1, 2):
        rig.host.peers[peer].lanes.clear()
    rig.hear([3], Wake(1, 0, (rig.certificate(0),)))
    rig.wait(10)
    assert not rig.slot.fast_path.is_strained


def test_it_abandons_when_t_s_plus_one_have(rig):
    rig.hear([0, 1], Abandon(1, None))
    assert not rig.said(Abandon)
    rig.hear([2], Abandon(1, None))
    assert rig.said(Abandon)


@pytest.mark.parametrize("down, abandons", [([0], True), ([1], False), ([1, 2], True)])
def test_it_abandons_without_the_leader_or_more_than_t_a(rig, down, abandons):
    for peer in down:
        rig.host.peers[peer].lanes.clear()
    rig.wait(0)
    assert not rig.said(Abandon)
    rig.hear([3], Wake(1, 0, (rig.certificate(0),)))
    assert bool(rig.said(Abandon)) == abandons


def test_votes_without_their_manifest_are_no_lock(rig):
    rig.hear(range(5), Vote(1, rig.proposal()[0].hash))
    rig.hear([0, 1, 2], Abandon(1, None))
    assert (rig.said(Confirm), rig.said(Abandon)[0].lock) == ([], None)


def test_one_named_lock_determines_the_pair(rig):
    locked, _ = rig.proposal(2)
    rig.hear(range(4), Wake(1, 0, (rig.certificate(0),)))
    rig.hear([0, 1, 2], Abandon(1, None))
    assert rig.said(Status)[0].value.hash != locked.hash

    rig = Rig(6, 2, 1)
    rig.hear(range(4), Wake(1, 0, (rig.certificate(0),)))
    rig.hear([0], Abandon(1, rig.lock(locked)))
    rig.hear([1, 2], Abandon(1, None))
    assert rig.said(Status)[0].value.hash == locked.hash


def test_an_abandon_with_a_short_lock_is_discarded(rig):
    lock = rig.lock(rig.proposal()[0])
    with pytest.raises(MisbehaviourError):
        rig.hear([0], Abandon(1, replace(lock, votes=lock.votes[1:])))
    assert rig.slot.fast_path.abandons == {}


@pytest.mark.parametrize(
    "flaw", ["ignored lock", "lock without votes", "few abandons", "other buffers", "few commits"]
)
def test_a_value_without_its_proof_is_a_fault(rig, flaw):
    (manifest, basis), (other, other_basis) = rig.proposal(0), rig.proposal(1)
    pair = {
        "ignored lock": Pair(rig.abandons(other.hash), rig.lock(other).votes, basis),
        "lock without votes": Pair(rig.abandons(manifest.hash), (), basis),
        "few abandons": Pair(rig.abandons()[1:], (), basis),
        "other buffers": Pair(rig.abandons(), (), other_basis),
    }.get(flaw)
    ranked = rig.value(rank=1)
    value = (
        RankedValue(manifest, 0, pair, ()) if pair else replace(ranked, commits=ranked.commits[1:])
    )
    with pytest.raises(MisbehaviourError):
        rig.hear([0], Status(1, 1, value, ()))
    with pytest.raises(MisbehaviourError):
        rig.hear([1], Input(1, value))
    assert rig.slot.agreement.best is None


def test_two_votes_are_evidence_that_the_key_alone_verifies(rig):
    for fill in range(5):
        rig.hear([2], Vote(1, bytes([fill]) * 32))
    [evidence] = rig.host.archive.evidence()
    assert (evidence.validator, evidence.kind, evidence.slot) == (2, "vote", 1)
    key = VerifyKey(rig.committee.verify_keys[2])
    assert key.verify(evidence.first) != key.verify(evidence.second)
