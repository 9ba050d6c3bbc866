"""The messages between approvers, a collector and the next members. All use the bulk lane.

    member ─ Approval ─> collector ─ Plan ─> next member ─ Readiness ─> collector
    collector ─ Change ─> member ─ ChangeStored ─> collector ─ ChangeCertified ─> member

A next member with a bad share sends an Accusation in place of its Readiness. The collector passes
that to the dealer, and the dealer's Answer back in the same Plan.
"""

from typing import Annotated

import msgspec

from consensus.chain.batch import CHANGE, Certificate, Tip
from consensus.chain.terms import Charter, Terms
from consensus.epochs.deals import Deal
from consensus.message import BulkMessage
from consensus.validators.committee import (
    PER_VALIDATOR,
    Count,
    Digest,
    Index,
    Record,
    SignatureBytes,
    Signatures,
    Statement,
    digest_of,
)
from consensus.validators.thresholds import MAX_VALIDATORS


def approval_statement(terms_digest: bytes, deal_digest: bytes) -> Statement:
    return ("approval", terms_digest, deal_digest)


def withdrawal_statement(epoch: int, expiry_ms: int, deal_digest: bytes) -> Statement:
    return ("withdrawal", epoch, expiry_ms, deal_digest)


def accusation_statement(terms_digest: bytes, deal_digest: bytes) -> Statement:
    return ("accusation", terms_digest, deal_digest)


def readiness_statement(change_id: bytes) -> Statement:
    return ("readiness", change_id)


def tip_of(charter: Charter) -> Tip:
    """Return the tip by which acknowledgements, buffers and manifests name the change."""
    return Tip(CHANGE, charter.terms.epoch, charter.terms.expiry_ms, charter.id)


class ChangeMessage(BulkMessage, frozen=True):
    pass


class Approval(ChangeMessage, frozen=True, tag=70):
    terms: Terms
    deal: Deal
    signature: SignatureBytes


class SignedApproval(Record, frozen=True):
    signer: Index
    deal_digest: Digest
    signature: SignatureBytes


class Withdrawal(ChangeMessage, frozen=True, tag=71):
    """An unsigned withdrawal, sent in protocol 1 for peers that do not know `SignedWithdrawal`."""

    terms_digest: Digest


class SignedWithdrawal(ChangeMessage, frozen=True, tag=80):
    signer: Index
    epoch: Count  # this and the expiry are the terms', and say when it may be forgotten
    expiry_ms: Count
    deal_digest: Digest
    signature: SignatureBytes


class Accusation(ChangeMessage, frozen=True, tag=72):
    """A next member's complaint that a deal gave it a bad share.

    It is signed, since the answer to a forged one would reveal an honest member's share.
    """

    terms_digest: Digest
    deal_digest: Digest
    accuser: Index
    signature: SignatureBytes


class Answer(ChangeMessage, frozen=True, tag=73):
    """A dealer's reply to an accusation: the accuser's share, unencrypted and checkable by all."""

    terms_digest: Digest
    dealer: Index
    accuser: Index
    share: Digest


class Plan(ChangeMessage, frozen=True, tag=74):
    """A charter, with everything needed to check it and to derive a member's coin share."""

    charter: Charter
    approvals: Annotated[tuple[SignedApproval, ...], PER_VALIDATOR]
    deals: Annotated[tuple[Deal, ...], PER_VALIDATOR]
    answers: Annotated[tuple[Answer, ...], msgspec.Meta(max_length=MAX_VALIDATORS**2 // 2)]

    @property
    def terms(self) -> Terms:
        return self.charter.terms

    def digests(self, protocol: int) -> tuple[bytes, ...]:
        """Return what the charter's `deals` must be if the next epoch runs this protocol.

        From protocol 2 they cover the answers, so every copy gives a ready member its share.
        """
        answers = [digest_of("answers", self.answers)] if self.answers and protocol >= 2 else []
        return (*(deal.digest for deal in self.deals), *answers)

    def revealed_to(self, seat: int) -> dict[int, bytes]:
        """Return the shares that answers have revealed to this seat, by dealer."""
        return {each.dealer: each.share for each in self.answers if each.accuser == seat}


class Readiness(ChangeMessage, frozen=True, tag=75):
    terms_digest: Digest
    change_id: Digest
    signature: SignatureBytes


class Change(ChangeMessage, frozen=True, tag=76):
    plan: Plan
    ready: Signatures  # by the seats of the next members


class ChangeStored(ChangeMessage, frozen=True, tag=77):
    """A member's acknowledgement that it has checked the change and can supply it."""

    change_id: Digest
    signature: SignatureBytes


class ChangeCertified(ChangeMessage, frozen=True, tag=78):
    certificate: Certificate


class NeedPlan(ChangeMessage, frozen=True, tag=79):
    """Asks for the plan that began this epoch, because the sender lacks its coin share."""

    change_id: Digest
