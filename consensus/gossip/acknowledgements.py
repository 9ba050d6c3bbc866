"""Batch certificates. Each is t_s+1 acknowledgements, so an honest validator has the batch.

Certificates are formed from the acknowledgements that everyone broadcasts, and adopted from
buffers. None is stored, since each signer keeps its acknowledgements and resends them on
reconnecting. A certificate counts in one epoch only, and each committee forms its own.
"""

from consensus.chain.batch import CHANGE, Certificate, Tip
from consensus.chain.manifest import Manifest
from consensus.limits import MAX_BRANCHES
from consensus.message import Message, require
from consensus.runtime import Runtime
from consensus.validators.committee import Signature, SignatureBytes
from consensus.validators.quorum import is_quorum


class Acknowledgement(Message, frozen=True, tag=2):
    tip: Tip
    signature: SignatureBytes


class Certificates:
    """The acknowledgements and certificates of the batches that have not committed yet."""

    def __init__(self, runtime: Runtime, committed: Manifest) -> None:
        self._runtime = runtime
        self.enter_epoch(committed)

    def enter_epoch(self, opening: Manifest) -> None:
        self.committed = opening
        self.best: dict[int, Certificate] = {}  # by origin
        self._known: dict[Tip, Certificate] = {}
        self._signatures: dict[tuple[int, int], dict[Tip, dict[int, bytes]]] = {}

    def __getitem__(self, tip: Tip) -> Certificate:
        return self._known[tip]

    @property
    def count(self) -> int:
        return len(self._known)

    def is_open(self, tip: Tip) -> bool:
        if tip.origin == CHANGE:
            is_current = tip.incarnation == self._runtime.committee.epoch
            return is_current and tip.number > self.committed.time_ms
        tips = self.committed.tips
        return tip.origin < len(tips) and tip.number > tips[tip.origin].number

    def has_acknowledged(self, validator: int | None, tip: Tip) -> bool:
        return validator in self._signatures.get((tip.origin, tip.number), {}).get(tip, ())

    def acknowledge(self, signer: int, tip: Tip, signature: bytes) -> None:
        """Count an acknowledgement. The caller bounds how far ahead its number may be."""
        is_member = self._runtime.committee.key_of(signer)
        if not (is_member and self.is_open(tip)) or self.has_acknowledged(signer, tip):
            return
        branches = self._signatures.setdefault((tip.origin, tip.number), {})
        if sum(signer in signers for signers in branches.values()) >= MAX_BRANCHES:
            return
        # Once this number is certified, the signature is never used and need not be checked. Only
        # the signer's claim to have the batch matters, for relaying.
        best = self.best.get(tip.origin)
        matters = best is None or tip.number > best.tip.number
        if matters:
            is_genuine = self._runtime.crypto.verify(signer, tip.statement, signature)
            require(is_genuine, "an acknowledgement with a bad signature")
            self._runtime.note_useful()
        signers = branches.setdefault(tip, {})
        signers[signer] = signature
        if matters and len(signers) >= self._runtime.thresholds.one_honest:
            self._keep(Certificate(tip, tuple(Signature(*each) for each in signers.items())))

    def adopt(self, certificate: Certificate) -> None:
        """Verify and keep a peer's certificate, unless one for the same tip is held already."""
        tip, runtime = certificate.tip, self._runtime
        if tip in self._known:
            return
        require(self.is_open(tip), "a certificate for a committed batch")
        size = runtime.thresholds.one_honest
        require(
            is_quorum(runtime.crypto.verify, tip.statement, certificate.acknowledgements, size),
            "an invalid batch certificate",
        )
        self._keep(Certificate(tip, certificate.acknowledgements[:size]))

    def commit(self, manifest: Manifest) -> None:
        self.committed = manifest
        self.best = {origin: each for origin, each in self.best.items() if self.is_open(each.tip)}
        self._known = {tip: each for tip, each in self._known.items() if self.is_open(tip)}
        self._signatures = {
            (origin, number): branches
            for (origin, number), branches in self._signatures.items()
            if number > manifest.tips[origin].number
        }
        for certificate in [each for tip, each in self._known.items() if tip.origin == CHANGE]:
            self._keep(certificate)  # the best may have expired

    def _keep(self, certificate: Certificate) -> None:
        tip = certificate.tip
        self._known[tip] = certificate
        best = self.best.get(tip.origin)
        if best is None or tip.beats(best.tip):
            self.best[tip.origin] = certificate
