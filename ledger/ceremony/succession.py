"""Founding a chain on the state that another left.

Heights go on. Each founder signs a block with no transactions at the exported height, and its
header with the exported app hash. So each node begins at a checkpoint, as one that joins does.
"""

from collections.abc import Sequence
from typing import Any

import msgspec
from nacl.signing import SigningKey

from consensus.chain.decision import Decision, InvalidBlockError, commit_statement
from consensus.chain.header import CertifiedHeader, Header
from consensus.chain.manifest import Manifest, genesis_manifest
from consensus.validators.committee import Signature, Statement
from ledger.ceremony.papers import Approval, CeremonyError, Draft
from ledger.client.errors import VerificationError
from ledger.client.verifier import Verifier
from ledger.formats.epochs import decode_proof
from ledger.formats.export import Export
from ledger.formats.feed import Checkpoint
from ledger.formats.genesis import Genesis, Predecessor
from ledger.primitives.list_tree import list_root


def inherited_params(export: Export, chain_id: str | None, now_ms: int) -> dict[str, Any]:
    """What a new chain takes over from an export, whose certificate is checked here."""
    if not export.path.is_dir():
        raise CeremonyError(
            f"there is no {export.path}; copy here the folder that `ledger genesis export` wrote"
        )
    old, certificate = export.load()
    header, verifier = certificate.header, Verifier(old)
    try:
        for proof in certificate.epoch_proofs:
            verifier.epochs.lineage.extend(decode_proof(proof))
        verifier.check_header(header, header.height)
    except (InvalidBlockError, VerificationError) as error:
        raise CeremonyError(f"{export.certificate_path} is bad: {error}") from None
    if chain_id == old.chain_id:
        raise CeremonyError(
            f"the new chain needs another id than {chain_id}, or transactions that were signed "
            "for the old one would be good on it"
        )
    succeeds = Predecessor(genesis_hash=old.hash, height=header.height, app_hash=header.app_hash)
    return {
        "time_ms": max(now_ms, header.time_ms),
        "app_state": old.app_state,
        "rules": verifier.epochs.lineage.at(header.height).versions.rules,
        "app_chooses_validators": old.app_chooses_validators,
        "succeeds": succeeds,
    } | ({"app": old.app} if old.app else {})


def require_heir(draft: Draft, export: Export) -> None:
    for name, value in inherited_params(export, draft.chain_id, draft.time_ms).items():
        if getattr(draft, name) != value:
            raise CeremonyError(f"the draft is not made from {export.path}: `{name}` differs")


def sign_checkpoint(genesis: Genesis, signing_seed: bytes) -> tuple[bytes, ...]:
    key, committee = SigningKey(signing_seed), genesis.committee()
    return tuple(key.sign(committee.signed_bytes(each)).signature for each in _statements(genesis))


def has_signed_checkpoint(genesis: Genesis, signer: int, signatures: Sequence[bytes]) -> bool:
    statements, committee = _statements(genesis), genesis.committee()
    return len(signatures) == len(statements) and all(
        committee.verify(signer, *signed) for signed in zip(statements, signatures, strict=True)
    )


def first_checkpoint(genesis: Genesis, approvals: Sequence[Approval]) -> Checkpoint | None:
    """`approvals` are everyone's, in order, and free of faults."""
    if genesis.succeeds is None:
        return None
    manifest, header = _first_block(genesis, genesis.succeeds)
    on_block, on_header = (
        tuple(Signature(index, each.checkpoint[at]) for index, each in enumerate(approvals))
        for at in (0, 1)
    )
    return Checkpoint(Decision(manifest, "subset", on_block), CertifiedHeader(header, on_header))


def _statements(genesis: Genesis) -> tuple[Statement, ...]:
    if genesis.succeeds is None:
        return ()
    manifest, header = _first_block(genesis, genesis.succeeds)
    return commit_statement("subset", manifest.slot, manifest.hash), header.statement


def _first_block(genesis: Genesis, succeeds: Predecessor) -> tuple[Manifest, Header]:
    committee, nothing = genesis.committee(), list_root(b"")
    _, *fields = msgspec.structs.astuple(genesis_manifest(committee))
    manifest = Manifest(succeeds.height, *fields)
    header = Header(
        height=succeeds.height,
        manifest_hash=manifest.hash,
        time_ms=manifest.time_ms,
        validators_hash=committee.validators_hash,
        tx_root=nothing,
        results_root=nothing,
        app_hash=succeeds.app_hash,
    )
    return manifest, header
