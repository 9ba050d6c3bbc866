"""The header: what executing a block gave, and the certificate that lets a client trust it.

Each validator signs its header after executing. Among t_s+1 signers one is honest, so a client
with only the genesis can check a receipt or a state proof against a certified header. Height 0
has a header too: the state before any block, under the genesis hash and time.
"""

from typing import Annotated

import msgspec

from consensus.committee import Committee, Count, Digest, Record, Signature, Signatures, Statement

__all__ = ["MAX_APP_HASH_BYTES", "CertifiedHeader", "Header", "Signature", "is_certified"]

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


class CertifiedHeader(Record, frozen=True):
    header: Header
    signatures: Signatures


def is_certified(committee: Committee, certified: CertifiedHeader) -> bool:
    header, signatures = certified.header, certified.signatures
    signers = {each.signer for each in signatures}
    return (
        header.validators_hash == committee.validators_hash
        and len(signatures) == len(signers) >= committee.thresholds.one_honest
        and all(committee.verify(s.signer, header.statement, s.signature) for s in signatures)
    )
