"""The four kinds of file that founders exchange. None of them needs to be kept secret."""

from typing import Annotated, Self

from nacl.bindings import crypto_scalarmult
from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey, VerifyKey
from pydantic import model_validator

from consensus.validators.thresholds import Thresholds
from ledger.errors import LedgerError
from ledger.formats.certificates import is_certificate_of
from ledger.formats.documents import Bytes32, Bytes64, Bytes80, Document, Section, Since
from ledger.formats.genesis import AppName, Member, Name, Point, Terms, require_committee
from ledger.home.keys import ValidatorKeys
from ledger.primitives.card import CARD_FORMAT, SIGNATURE_DOMAIN


class CeremonyError(LedgerError):
    """The ceremony cannot go on. The message says whose file is at fault."""


class Endorsement(Section):
    """A paper's digest and its author's signature: proof that the author wrote it."""

    digest: Bytes32
    signature: Bytes64

    def is_by(self, verify_key: bytes) -> bool:
        try:
            VerifyKey(verify_key).verify(SIGNATURE_DOMAIN + self.digest, self.signature)
        except BadSignatureError:
            return False
        return True


class SignedDocument(Document):
    """A document that its author signs. The signature covers its format, and so its kind."""

    signature: Bytes64

    @classmethod
    def signed(cls, keys: ValidatorKeys, **fields: object) -> Self:
        digest = cls.build(**fields, signature=bytes(64)).digest(without="signature")
        signature = SigningKey(keys.signing_seed).sign(SIGNATURE_DOMAIN + digest).signature
        return cls.build(**fields, signature=signature)

    def endorsement(self) -> Endorsement:
        return Endorsement(digest=self.digest(without="signature"), signature=self.signature)


class Card(SignedDocument, Member):
    FORMAT = CARD_FORMAT

    seal_key: Bytes32
    app: Annotated[AppName | None, Since(2)] = None

    def fault(self) -> str | None:
        if not self.endorsement().is_by(self.verify_key):
            return "its signature is wrong, so it was changed after `ledger init` wrote it"
        if not is_certificate_of(self.verify_key, self.tls_certificate):
            return "its TLS certificate is not one that `ledger init` makes for this key"
        try:
            crypto_scalarmult(bytes(32), self.seal_key)
        except RuntimeError:
            return "its seal_key has a small order, so nothing can be sealed to it"
        return None


class Draft(Terms):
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
