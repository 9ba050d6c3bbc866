"""Committees and their proofs, as the API shows them."""

from collections.abc import Iterable
from itertools import takewhile

import msgspec
from msgspec.structs import asdict

from consensus.chain.decision import InvalidBlockError
from consensus.chain.lineage import EpochProof, Lineage
from consensus.validators.committee import Member
from ledger.errors import RequestError
from ledger.models import Epoch, EpochList, ValidatorInfo

MAX_PAGE_EPOCHS = 16
NO_COIN_SHARE = (
    "this validator has no share of this epoch's coin, and counts as a fault. If its peers do not "
    "supply one, have the terms of `ledger validators propose --new-coin` approved."
)


def epochs_page(lineage: Lineage, first: int) -> EpochList:
    latest = len(lineage.proofs)
    numbers = range(first, min(latest + 1, first + MAX_PAGE_EPOCHS))
    return EpochList(latest=latest, epochs=[describe_epoch(lineage, each) for each in numbers])


def before_any_upgrade(page: EpochList) -> EpochList:
    """Cut a page of proofs down to what release 0.2 can decode, or say that it is too old."""
    readable = list(
        takewhile(lambda each: not decode_proof(each.proof).charter.terms.versions, page.epochs)
    )
    if page.epochs and not readable:
        upgrade = page.epochs[0]
        raise RequestError(
            f"this client is too old: the chain was upgraded at block {upgrade.first_height}, and "
            "only Ledger 0.3 or later can follow it. (A program of your own should send its own "
            "User-Agent, and not aiohttp's.)"
        )
    return EpochList(latest=page.latest, epochs=readable)


def describe_epoch(lineage: Lineage, number: int) -> Epoch:
    committee = lineage.committees[number]
    return Epoch(
        epoch=number,
        id=committee.id,
        first_height=committee.first_height,
        t_s=committee.thresholds.t_s,
        t_a=committee.thresholds.t_a,
        delta_ms=committee.delta_ms,
        validators=describe_members(committee.members),
        proof=encode_proof(lineage.proofs[number - 1]) if number else None,
        **asdict(committee.versions),
    )


def describe_members(members: Iterable[Member]) -> list[ValidatorInfo]:
    return [
        ValidatorInfo(
            seat=each.seat,
            name=each.card.name,
            address=each.card.address,
            verify_key=each.card.verify_key,
        )
        for each in members
    ]


def encode_proof(proof: EpochProof) -> bytes:
    return msgspec.msgpack.encode(proof)


def decode_proof(data: bytes | None) -> EpochProof:
    try:
        return msgspec.msgpack.decode(data or b"", type=EpochProof)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InvalidBlockError(f"the proof of an epoch is malformed: {error}") from None
