"""The files that founders exchange after their cards. None of them needs to be kept secret."""

from typing import Annotated, Self

from pydantic import model_validator

from consensus.validators.thresholds import Thresholds
from ledger.errors import LedgerError
from ledger.formats.documents import Bytes32, Bytes64, Bytes80, Since
from ledger.formats.genesis import GenesisParams, Name, Point, require_committee
from ledger.home.cards import Card, Endorsement, SignedDocument


class CeremonyError(LedgerError):
    """The ceremony cannot go on. The message says whose file is at fault."""


class Draft(GenesisParams):
    """A genesis but for the coin keys."""

    FORMAT = "ledger-draft"

    cards: tuple[Card, ...]

    @model_validator(mode="after")
    def _check_cards(self) -> Self:
        require_committee(self, self.cards)
        for card in self.cards:
            if fault := card.fault():
                raise ValueError(f"the card of {card.name} is bad: {fault}")
        return self

    @property
    def thresholds(self) -> Thresholds:
        return Thresholds(len(self.cards), self.t_s, self.t_a)


class Contribution(SignedDocument):
    """A paper that one founder adds to one draft."""

    author: Name
    draft_hash: Bytes32


class Deal(Contribution):
    """A Feldman sharing. Share i is in a sealed box that only validator i can open."""

    FORMAT = "ledger-deal"

    commitments: tuple[Point, ...]
    proof: Bytes64
    sealed_shares: tuple[Bytes80, ...]


class Approval(Contribution):
    """Says that these deals gave the author good shares, and this genesis."""

    FORMAT = "ledger-approval"

    deals: tuple[Endorsement, ...]
    genesis_hash: Bytes32
    #: Signatures of the first block and its header, if the chain succeeds another.
    checkpoint: Annotated[tuple[Bytes64, ...], Since(2)] = ()
