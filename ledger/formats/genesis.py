"""The genesis: who validates a chain, by which thresholds, and from what state.

Its hash names the chain. Every consensus signature covers that hash, so nodes with different
geneses cannot mistake each other's messages.
"""

import re
import ssl
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, Self

from nacl.bindings import crypto_core_ed25519_is_valid_point
from pydantic import AfterValidator, Field, StrictBool, StrictInt, ValidationError, model_validator

from consensus.chain.header import MAX_APP_HASH_BYTES
from consensus.limits import LATEST_PROTOCOL
from consensus.validators.committee import Card, Committee, Holder, Versions
from consensus.validators.thresholds import Thresholds
from ledger.formats.abci_params import AbciParams
from ledger.formats.documents import (
    Bytes32,
    Document,
    Section,
    Since,
    canonical_json_value,
    reason_of,
)
from ledger.models import Hex
from ledger.primitives.rules import RULES
from ledger.util.hostport import HostPort

MAX_GENESIS_BYTES = 2048 * 1024 * 1024
MAX_INITIAL_HEIGHT = 10**12
MAX_DELTA_MS = 600_000
MAX_TIME_MS = 253_402_300_799_999  # the end of the year 9999
MAX_APP_NAME_CHARACTERS = 100


def check_name(name: str) -> str:
    if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,31}", name):
        raise ValueError(
            f"{name!r} must be 1 to 32 of a-z, 0-9, '-' and '_', and start with a letter or digit"
        )
    return name


def _check_chain_id(chain_id: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,50}", chain_id):
        raise ValueError(f"{chain_id!r} must be 1 to 50 of A-Z, a-z, 0-9, '.', '-' and '_'")
    return chain_id


def _check_app_name(name: str) -> str:
    if not (0 < len(name) <= MAX_APP_NAME_CHARACTERS and name.isprintable()):
        raise ValueError(f"must be 1 to {MAX_APP_NAME_CHARACTERS} printable characters")
    return name


def _check_rules(rules: tuple[str, ...]) -> tuple[str, ...]:
    for rule in rules:
        if rule not in RULES:
            raise ValueError(f"this release does not know {rule!r}; it knows {', '.join(RULES)}")
    if list(rules) != sorted(set(rules)):
        raise ValueError("must be in alphabetical order, each once")
    return rules


def _check_protocol(protocol: int) -> int:
    if protocol > LATEST_PROTOCOL:
        raise ValueError(f"this release is too old for it, and knows none after {LATEST_PROTOCOL}")
    return protocol


def _check_point(point: bytes) -> bytes:
    if not crypto_core_ed25519_is_valid_point(point):
        raise ValueError("is not a point of Ed25519's prime-order group")
    return point


def _canonical_certificate(pem: str) -> str:
    try:
        der = ssl.PEM_cert_to_DER_cert(pem.strip())
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=der)
    except (ValueError, ssl.SSLError):
        raise ValueError("is not a PEM certificate") from None
    return ssl.DER_cert_to_PEM_cert(der)


Name = Annotated[str, AfterValidator(check_name)]
AppName = Annotated[str, AfterValidator(_check_app_name)]
Point = Annotated[Bytes32, AfterValidator(_check_point)]
Certificate = Annotated[str, AfterValidator(_canonical_certificate)]


class Member(Section):
    """What a validator makes public before there is a chain."""

    name: Name
    address: Annotated[str, AfterValidator(lambda text: str(HostPort.parse_dialable(text)))]
    verify_key: Point
    tls_certificate: Certificate

    def as_card(self) -> Card:
        return Card(self.verify_key, self.name, self.address, self.tls_certificate)


class Validator(Member):
    coin_key: Point


class Predecessor(Section):
    """The state of an earlier chain, from which this one goes on."""

    genesis_hash: Bytes32
    height: Annotated[StrictInt, Field(ge=1, le=2**62)]
    app_hash: Annotated[Hex, Field(max_length=MAX_APP_HASH_BYTES)]


class GenesisParams(Document):
    """What the founders choose, which a ceremony's draft and the genesis have in common."""

    MAX_BYTES = MAX_GENESIS_BYTES

    chain_id: Annotated[str, AfterValidator(_check_chain_id)]
    time_ms: Annotated[StrictInt, Field(ge=0, le=MAX_TIME_MS)]
    t_s: StrictInt
    t_a: StrictInt
    delta_ms: Annotated[StrictInt, Field(ge=1, le=MAX_DELTA_MS)]
    app: Annotated[AppName | None, Since(2)] = None
    rules: Annotated[tuple[str, ...], AfterValidator(_check_rules), Since(2)] = ()
    abci: Annotated[AbciParams | None, Since(2)] = None
    app_chooses_validators: Annotated[StrictBool, Since(2)] = False
    succeeds: Annotated[Predecessor | None, Since(2)] = None
    protocol: Annotated[StrictInt, Field(ge=1), AfterValidator(_check_protocol), Since(3)] = 1
    initial_height: Annotated[StrictInt, Field(ge=1, le=MAX_INITIAL_HEIGHT), Since(3)] = 1
    # One level down, as it will be when the file is read back.
    app_state: Annotated[Any, AfterValidator(lambda state: canonical_json_value(state, 1))] = None

    @model_validator(mode="after")
    def _check_initial_height(self) -> Self:
        if self.initial_height > 1 and (self.succeeds or not self.abci):
            raise ValueError("initial_height is only for a new chain of an ABCI application")
        return self

    @property
    def first_block_height(self) -> int:
        return self.succeeds.height + 1 if self.succeeds else self.initial_height

    @cached_property
    def hash(self) -> bytes:
        return self.digest()


class Genesis(GenesisParams):
    FORMAT = "ledger-genesis"

    validators: tuple[Validator, ...]

    @model_validator(mode="after")
    def _check_validators(self) -> Self:
        require_committee(self, self.validators)
        return self

    @cached_property
    def thresholds(self) -> Thresholds:
        return Thresholds(len(self.validators), self.t_s, self.t_a)

    def committee(self) -> Committee:
        return Committee(
            genesis_hash=self.hash,
            genesis_time_ms=self.time_ms,
            thresholds=self.thresholds,
            verify_keys=tuple(validator.verify_key for validator in self.validators),
            coin_keys=tuple(validator.coin_key for validator in self.validators),
            delta_ms=self.delta_ms,
            first_height=self.initial_height,
            holders=tuple(Holder(validator.as_card()) for validator in self.validators),
            versions=Versions(self.protocol, self.rules),
        )


def fault_in_card(card: Card) -> str | None:
    """Consensus reads only a card's key. This checks the rest, for one that came in terms."""
    from ledger.formats.certificates import is_certificate_of  # slow to import

    try:
        member = Member(
            name=card.name,
            address=card.address,
            verify_key=card.verify_key,
            tls_certificate=card.certificate,
        )
    except ValidationError as error:
        first = error.errors()[0]
        return f"{first['loc'][0]}: {reason_of(first)}"
    if member.as_card() != card:
        return "its address or certificate is not written as `ledger init` writes it"
    if not is_certificate_of(card.verify_key, card.certificate):
        return "its TLS certificate is not one that `ledger init` makes for this key"
    return None


def require_committee(params: GenesisParams, members: Sequence[Member]) -> None:
    """Raise ValueError unless the members are distinct, and enough for the thresholds."""
    Thresholds(len(members), params.t_s, params.t_a)
    for field in Member.model_fields:
        holders: dict[object, str] = {}
        for member in members:
            value = getattr(member, field)
            if value in holders:
                raise ValueError(f"{holders[value]} and {member.name} have the same {field}")
            holders[value] = member.name
