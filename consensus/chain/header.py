"""The header, which is the result of executing a block, and the certificate that proves it.

Each validator signs its header after executing. A quorum of those signatures certifies it, so a
client with only the genesis can check a receipt or a state proof. Height 0 has a header too: the
state before any block, under the genesis hash and time.
"""

from typing import Annotated

import msgspec

from consensus.validators.committee import (
    Committee,
    Count,
    Digest,
    Record,
    Signature,
    Signatures,
    Statement,
    digest_of,
)
from consensus.validators.quorum import is_quorum

__all__ = [
    "MAX_APP_HASH_BYTES",
    "CertifiedHeader",
    "Header",
    "Signature",
    "divergence",
    "is_certified",
]

MAX_APP_HASH_BYTES = 64


class Header(Record, frozen=True):
    height: Count
    manifest_hash: Digest
    time_ms: Count
    validators_hash: Digest
    tx_root: Digest
    results_root: Digest
    app_hash: Annotated[bytes, msgspec.Meta(max_length=MAX_APP_HASH_BYTES)]

    @property
    def statement(self) -> Statement:
        return ("header", *msgspec.structs.astuple(self))

    @property
    def id(self) -> str:
        """A short name by which operators tell two headers of one height apart."""
        return digest_of("header", self).hex()[:16]


class CertifiedHeader(Record, frozen=True):
    header: Header
    signatures: Signatures


def is_certified(committee: Committee, certified: CertifiedHeader) -> bool:
    header, size = certified.header, committee.header_quorum
    return header.validators_hash == committee.validators_hash and is_quorum(
        committee.verify, header.statement, certified.signatures, size
    )


def divergence(own: Header, certified: Header) -> str:
    """Say where two headers of one height differ, with both values."""
    differences = (
        f"{name} is {_show(getattr(own, name))} here and {_show(getattr(certified, name))} there"
        for name in own.__struct_fields__
        if getattr(own, name) != getattr(certified, name)
    )
    advice = "" if own.height else ". Is its `app` the network's application?"
    return (
        f"this node's header for height {own.height} differs from the one that the network "
        f"certified: {'; '.join(differences)}{advice}"
    )


def _show(value: bytes | int) -> str:
    return (value.hex() or "empty") if isinstance(value, bytes) else str(value)
