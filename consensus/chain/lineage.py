"""A chain's committees, each proven by the one before, back to the genesis.

An *epoch* is the run of slots under one committee. It ends with the first manifest that names a
change by its id. That decision and the charter with that id are the *proof* of the next epoch.
"""

from bisect import bisect_right
from dataclasses import replace

from consensus.chain.decision import Decision, InvalidBlockError
from consensus.chain.manifest import Manifest
from consensus.chain.terms import Charter, Terms, TermsError, check_terms
from consensus.limits import DEPARTED_GRACE_MS, LATEST_PROTOCOL, WINDOW
from consensus.validators.committee import Committee, Holder, Record, digest_of
from consensus.validators.quorum import Verify


class TooOldError(InvalidBlockError):
    """The chain has moved to a protocol that this release does not know. The proof is genuine."""


class EpochProof(Record, frozen=True):
    decision: Decision  # the last decision of the previous epoch
    charter: Charter

    @property
    def epoch(self) -> int:
        return self.charter.terms.epoch + 1


def follow(committee: Committee, proof: EpochProof, verify: Verify | None = None) -> Committee:
    """Return the next committee. Raises InvalidBlockError unless `committee` decided on it."""
    decision, charter = proof.decision, proof.charter
    change, subject = decision.manifest.change, f"the proof of epoch {committee.epoch + 1}"
    is_certified = decision.is_certified(verify or committee.verify, committee.thresholds)
    if decision.height < committee.first_height or not is_certified:
        raise InvalidBlockError(f"{subject} is not a decision of epoch {committee.epoch}")
    if change is None or change.digest != charter.id:
        raise InvalidBlockError(f"{subject} has other terms than were decided")
    try:
        check_terms(committee, charter.terms)
    except TermsError as error:
        raise InvalidBlockError(f"{subject} has bad terms: {error}") from None
    if len(charter.coin_keys) != len(charter.terms.members):
        raise InvalidBlockError(f"{subject} does not give each member one coin key")
    if (versions := charter.terms.versions) and versions.protocol > LATEST_PROTOCOL:
        raise TooOldError(
            f"this release of Ledger is too old: from block {decision.height + 1} the chain runs "
            f"protocol {versions.protocol}, and it knows none after {LATEST_PROTOCOL}"
        )
    return _successor(committee, proof)


class Lineage:
    def __init__(self, founders: Committee) -> None:
        self.committees = [founders]  # by epoch
        self.proofs: list[EpochProof] = []  # of epochs 1, 2, 3...

    @property
    def latest(self) -> Committee:
        return self.committees[-1]

    def at(self, height: int) -> Committee:
        """Return the committee of this height, as far as the known epochs tell."""
        later = bisect_right(self.committees, height, lo=1, key=lambda each: each.first_height)
        return self.committees[later - 1]

    def is_welcome(self, verify_key: bytes, time_ms: int) -> bool:
        """Whether members link with this key: it has a seat, or has only just lost one."""
        holder = next((e for e in self.latest.holders if e.card.verify_key == verify_key), None)
        if holder is None or holder.left_height is None:
            return holder is not None
        last = self.proofs[self.at(holder.left_height).epoch].decision
        return time_ms < last.time_ms + DEPARTED_GRACE_MS

    def extend(self, proof: EpochProof) -> None:
        follow(self.latest, proof)
        self.restore(proof)

    def restore(self, proof: EpochProof) -> None:
        """Append the next proof without checking it, as when it comes from the node's store."""
        self.committees.append(_successor(self.latest, proof))
        self.proofs.append(proof)


def _successor(committee: Committee, proof: EpochProof) -> Committee:
    terms = proof.charter.terms
    holders = _holders(committee, terms, proof.decision.manifest)
    coin_keys = dict(zip(terms.cards, proof.charter.coin_keys, strict=True))
    history = committee.history_hash or committee.genesis_hash
    return replace(
        committee,
        thresholds=terms.thresholds,
        verify_keys=tuple(h.card.verify_key if h.left_height is None else b"" for h in holders),
        coin_keys=tuple(coin_keys.get(seat, b"") for seat in range(len(holders))),
        delta_ms=terms.delta_ms,
        holders=holders,
        epoch=proof.epoch,
        first_height=proof.decision.height + 1,
        change_id=proof.charter.id,
        versions=terms.versions or committee.versions,
        history_hash=digest_of("history", (history, proof.decision.hash)),
    )


def _holders(committee: Committee, terms: Terms, last: Manifest) -> tuple[Holder, ...]:
    holders = dict(enumerate(committee.holders))
    for seat in committee.seats:
        if seat not in terms.cards:
            last_number = last.number_of(seat) + WINDOW
            holders[seat] = holders[seat]._replace(left_height=last.slot, last_number=last_number)
    for seat, card in terms.cards.items():
        if (before := holders.get(seat)) is None:
            holders[seat] = Holder(card, last.slot + 1)
        elif before.card.verify_key == card.verify_key:
            holders[seat] = Holder(card, before.since_height, before.floor)
        else:
            # The newcomer's batches are numbered past any that were acknowledged at this seat, so
            # that no old certificate can be used again.
            holders[seat] = Holder(card, last.slot + 1, floor=last.number_of(seat) + WINDOW)
    return tuple(holders[seat] for seat in range(len(holders)))
