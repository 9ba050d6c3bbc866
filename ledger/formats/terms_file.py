"""The terms of a change of validators or an upgrade, as the file that operators pass around."""

from typing import Annotated, Self

from msgspec.structs import asdict
from pydantic import Field, StrictInt, model_validator

from consensus.chain import terms as chain
from consensus.limits import MAX_SEATS
from consensus.validators import committee
from ledger.errors import LedgerError
from ledger.formats.documents import Bytes32, Document, Section, Since
from ledger.formats.genesis import MAX_DELTA_MS, MAX_TIME_MS, Genesis, Member, fault_in_card

_Count = Annotated[StrictInt, Field(ge=0, le=2**62)]
_Version = Annotated[StrictInt, Field(ge=1, le=2**31)]


class SeatedMember(Member):
    seat: Annotated[StrictInt, Field(ge=0, lt=MAX_SEATS)]


class NextVersions(Section):
    protocol: _Version
    rules: tuple[str, ...]
    app_version: _Version


class TermsFile(Document):
    FORMAT = "ledger-terms"

    genesis_hash: Bytes32
    ends_epoch: _Count
    t_s: _Count
    t_a: _Count
    delta_ms: Annotated[StrictInt, Field(ge=1, le=MAX_DELTA_MS)]
    expiry_ms: Annotated[StrictInt, Field(ge=0, le=MAX_TIME_MS)]
    #: Only an upgrade has them, so any other change can be read by release 0.2.
    versions: Annotated[NextVersions | None, Since(2)] = None
    validators: tuple[SeatedMember, ...]

    @model_validator(mode="after")
    def _check_cards(self) -> Self:
        for member in self.validators:
            if fault := fault_in_card(member.as_card()):
                raise ValueError(f"the card of {member.name} is bad: {fault}")
        return self

    @classmethod
    def of(cls, terms: chain.Terms) -> Self:
        validators = [
            {
                "seat": seat,
                "name": card.name,
                "address": card.address,
                "verify_key": card.verify_key,
                "tls_certificate": card.certificate,
            }
            for seat, card in terms.cards.items()
        ]
        return cls.build(
            genesis_hash=terms.genesis_hash,
            ends_epoch=terms.epoch,
            t_s=terms.t_s,
            t_a=terms.t_a,
            delta_ms=terms.delta_ms,
            expiry_ms=terms.expiry_ms,
            versions=asdict(terms.versions) if terms.versions else None,
            validators=validators,
        )

    def terms(self) -> chain.Terms:
        return chain.Terms(
            genesis_hash=self.genesis_hash,
            epoch=self.ends_epoch,
            members=tuple(committee.Member(each.seat, each.as_card()) for each in self.validators),
            t_s=self.t_s,
            t_a=self.t_a,
            delta_ms=self.delta_ms,
            expiry_ms=self.expiry_ms,
            conditions=(True, committee.Versions(**dict(self.versions))) if self.versions else True,
        )


def keeps_committee(terms: chain.Terms, present: committee.Committee) -> bool:
    """Whether the terms leave the members, the thresholds and Δ as they are."""
    kept = (present.members, present.thresholds.t_s, present.thresholds.t_a, present.delta_ms)
    return (terms.members, terms.t_s, terms.t_a, terms.delta_ms) == kept


def require_open_to_operators(
    genesis: Genesis, present: committee.Committee, terms: chain.Terms
) -> None:
    """Where the application chooses the committee, operators' terms must keep it as it is."""
    if not keeps_committee(terms, present):
        require_operators_choose(genesis)


def require_operators_choose(genesis: Genesis) -> None:
    if genesis.app_chooses_validators:
        raise LedgerError("this chain's application chooses the validators, so operators cannot")
