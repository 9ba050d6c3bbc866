"""Derives a committee's keys from a seed. They must never be used on a real network."""

from random import Random

from nacl.bindings import crypto_sign_seed_keypair

from consensus.limits import LATEST_PROTOCOL, MAX_SEATS
from consensus.validators.coin import deal
from consensus.validators.committee import NO_SEAT, Card, Committee, Identity, Versions
from consensus.validators.thresholds import Thresholds

GENESIS_TIME_MS = 1_700_000_000_000


def make_candidate(random: Random) -> Identity:
    return Identity(NO_SEAT, random.randbytes(32), b"")


def card_of(identity: Identity, place: int) -> Card:
    """Make a card whose name sorts by the node's index, so candidates get seats in that order."""
    return Card(identity.verify_key, f"v{place:03}", f"v{place}", f"v{place}")


def make_committee(
    thresholds: Thresholds,
    random: Random,
    delta_ms: int,
    protocol: int = LATEST_PROTOCOL,
    max_seats: int = MAX_SEATS,
) -> tuple[Committee, list[Identity]]:
    seeds = [random.randbytes(32) for _ in range(thresholds.n)]
    verify_keys = tuple(crypto_sign_seed_keypair(seed)[0] for seed in seeds)
    coin_keys, coin_secrets = deal(thresholds, random.randbytes)
    committee = Committee(
        random.randbytes(32),
        GENESIS_TIME_MS,
        thresholds,
        verify_keys,
        coin_keys,
        delta_ms,
        versions=Versions(protocol),
        max_seats=max_seats,
    )
    return committee, [Identity(i, seed, coin_secrets[i]) for i, seed in enumerate(seeds)]
