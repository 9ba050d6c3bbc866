"""The card by which a validator makes itself known, and signed documents in general."""

from pathlib import Path
from typing import Annotated, Self

from nacl.bindings import crypto_scalarmult
from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey, VerifyKey

from ledger.errors import LedgerError
from ledger.formats.certificates import is_certificate_of
from ledger.formats.documents import Bytes32, Bytes64, Document, Section, Since
from ledger.formats.genesis import AppName, Member
from ledger.home.keys import ValidatorKeys
from ledger.primitives.card import CARD_FORMAT, SIGNATURE_DOMAIN
from ledger.util.hostport import HostPort, HostPortError


class Endorsement(Section):
    """A document's digest and its author's signature: proof that the author wrote it."""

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

    @classmethod
    def load_checked(cls, path: Path) -> Self:
        card = cls.load(path)
        if fault := card.fault():
            raise LedgerError(f"the card of {card.name} is bad: {path}: {fault}")
        return card

    def fault(self) -> str | None:
        if not self.endorsement().is_by(self.verify_key):
            return "its signature is wrong, so it was changed after `ledger init` wrote it"
        if not is_certificate_of(self.verify_key, self.tls_certificate):
            return "its TLS certificate is not one that `ledger init` makes for this key"
        try:
            crypto_scalarmult(bytes(32), self.seal_key)
        except RuntimeError:
            return "its seal_key has a small order, so nothing can be sealed to it"
        return fault_in_new_address(self.address)


def fault_in_new_address(address: str) -> str | None:
    """Say why validators could not dial an address that is to enter a genesis or terms."""
    try:
        HostPort.parse_dialable(address).require_usable()
    except HostPortError as error:
        return str(error)
    return None
