"""Thresholds, the coin, manifests and the staged store."""

import dataclasses
from itertools import combinations
from random import Random

import pytest
from msgspec.structs import replace

from consensus.chain.batch import Tip
from consensus.chain.header import Header, divergence
from consensus.chain.manifest import Buffer, build_manifest
from consensus.chain.staging import StagedStore
from consensus.chain.store import MARKS
from consensus.simulator.world.memory import MemoryStore
from consensus.validators import coin
from consensus.validators.thresholds import ThresholdError, Thresholds
from tests.consensus.rig import Cast


@pytest.mark.parametrize(
    "default",
    [(1, 0, 0), (2, 0, 0), (3, 1, 0), (4, 1, 1), (6, 2, 1), (7, 2, 2), (8, 3, 1), (10, 4, 1)],
)
def test_default_thresholds(default):
    assert Thresholds.choose(default[0]) == Thresholds(*default)


def test_one_given_threshold_leaves_the_other_as_large_as_can_be():
    assert Thresholds.choose(5, t_s=2) == Thresholds.choose(5, t_a=0) == Thresholds(5, 2, 0)
    assert Thresholds.choose(10, t_a=3) == Thresholds(10, 3, 3)


@pytest.mark.parametrize("t_s, t_a", [(2, 2), (1, 2), (3, 0), (1, -1), (-1, -1)])
@pytest.mark.parametrize("make", [Thresholds, Thresholds.choose])
def test_illegal_thresholds_are_refused_with_the_legal_ones(make, t_s, t_a):
    with pytest.raises(ThresholdError, match=r"Legal choices: .*t_s=2 with t_a=0\.\.1$"):
        make(6, t_s, t_a)


@pytest.mark.parametrize("n", [0, 65])
def test_a_committee_has_1_to_64_validators(n):
    with pytest.raises(ThresholdError, match="1 to 64"):
        Thresholds.choose(n)


def test_any_t_s_plus_one_shares_give_the_same_coin_and_fewer_do_not():
    keys, secrets = coin.deal(Thresholds(5, 2, 0), Random(0).randbytes)

    def tosses(name, size):
        shares = [coin.make_share(secrets[i], keys[i], name) for i in range(5)]
        assert all(coin.is_valid_share(keys[i], name, shares[i]) for i in range(5))
        return {coin.combine({i: shares[i] for i in few}) for few in combinations(range(5), size)}

    [value] = tosses(b"name", 3)
    assert value not in tosses(b"name", 2) | tosses(b"other", 3)


def test_a_share_is_valid_only_as_it_was_made():
    keys, secrets = coin.deal(Thresholds(4, 1, 1), Random(0).randbytes)
    share = coin.make_share(secrets[0], keys[0], b"name")
    other_point = coin.make_share(secrets[1], keys[1], b"name")[:32]
    flipped = [share[:i] + bytes([share[i] ^ 1]) + share[i + 1 :] for i in range(0, 96, 5)]
    for bad in [*flipped, other_point + share[32:], share[1:], b"", bytes(96), b"\xff" * 96]:
        assert not coin.is_valid_share(keys[0], b"name", bad)
    assert not coin.is_valid_share(keys[1], b"name", share)
    assert not coin.is_valid_share(keys[0], b"other", share)


def test_a_signature_holds_for_one_signer_statement_and_chain():
    cast = Cast(4, 1, 1)
    signature = cast.crypto[0].sign(("vote", 1))
    assert cast.crypto[1].verify(0, ("vote", 1), signature)
    assert not cast.crypto[1].verify(2, ("vote", 1), signature)
    assert not cast.crypto[1].verify(0, ("vote", 2), signature)
    elsewhere = dataclasses.replace(cast.committee, genesis_hash=bytes(32))
    assert not elsewhere.verify(0, ("vote", 1), signature)


def test_a_manifest_takes_the_best_tips_a_safe_time_and_rotates_the_leader():
    cast = Cast(4, 1, 1)
    start_ms = cast.genesis.time_ms
    low, high, rival = Tip(2, 0, 1, b"a" * 32), Tip(2, 0, 2, b"b" * 32), Tip(2, 0, 2, b"c" * 32)
    buffers = [
        Buffer(3, 2**60, (rival,), b""),
        Buffer(0, start_ms + 50, (high,), b""),
        Buffer(2, start_ms + 40, (low,), b""),
    ]
    manifest = build_manifest(cast.genesis, buffers, cast.thresholds)
    assert manifest == build_manifest(cast.genesis, buffers[::-1], cast.thresholds)
    assert (manifest.slot, manifest.parent) == (1, cast.committee.genesis_hash)
    assert (manifest.tips[2], manifest.time_ms) == (high, start_ms + 50)
    assert (manifest.contributors, manifest.leader_queue) == ((0, 2, 3), (1, 2, 3, 0))
    assert manifest.next_leader == 2
    lagging = [replace(buffer, time_ms=0, tips=()) for buffer in buffers]
    child = build_manifest(manifest, lagging, cast.thresholds)
    assert (child.tips, child.time_ms) == (manifest.tips, manifest.time_ms + 1)
    assert child.leader_queue == (1, 3, 0, 2)


def test_staged_writes_are_seen_and_deferred_ones_wait_for_a_reason_to_sync():
    disk = MemoryStore()
    disk.write([(MARKS, key, b"old") for key in (b"a", b"b", b"c")])
    store = StagedStore(disk)
    store.defer((MARKS, b"b", None))
    assert store.take() == []
    store.stage((MARKS, b"c", b"new"))
    assert store.get(MARKS, b"b") is None
    assert list(store.scan(MARKS, b"b")) == [(b"c", b"new")]
    assert list(store.scan(MARKS, reverse=True)) == [(b"c", b"new"), (b"a", b"old")]
    assert store.take() == [(MARKS, b"b", None), (MARKS, b"c", b"new")]


@pytest.mark.parametrize("height", [0, 1])
def test_a_genesis_state_that_differs_points_to_the_app_setting(height):
    own = Header(height, bytes(32), 0, bytes(32), bytes(32), bytes(32), b"\x01")
    reason = divergence(own, replace(own, app_hash=b"\x02"))
    assert "app_hash is 01 here and 02 there" in reason
    assert ("`app`" in reason) == (height == 0)
