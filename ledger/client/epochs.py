"""The committees that a client has followed from the genesis.

The keys of an ended committee can deceive whoever never learned of its end. So what was learned
can be kept in a folder, and a later epoch's id can be given, without which nothing is believed.
"""

import os
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from consensus.chain.decision import InvalidBlockError
from consensus.chain.lineage import EpochProof, Lineage
from consensus.chain.lineage import TooOldError as UnknownProtocolError
from consensus.limits import LATEST_PROTOCOL
from consensus.validators.committee import Committee
from ledger.client.errors import TooOldError, VerificationError
from ledger.errors import LedgerError
from ledger.formats.epochs import decode_proof, describe_epoch, encode_proof
from ledger.models import Epoch, EpochList

#: Asks a node for a page of epochs, from a number on.
FetchEpochs = Callable[[int], Awaitable[EpochList]]

_FIRST_LINE = "ledger-epochs 1"


async def proofs_from(fetch: FetchEpochs, first: int) -> AsyncIterator[EpochProof]:
    """Yield the proofs from epoch `first` on. Only their order is checked (InvalidBlockError)."""
    while True:
        page = await fetch(first)
        for each in page.epochs:
            if (proof := decode_proof(each.proof)).epoch != first:
                raise InvalidBlockError(f"it gave epoch {proof.epoch} for epoch {first}")
            yield proof
            first += 1
        if not page.epochs or first > page.latest:
            return


class KnownEpochs:
    """Holds only the founders until it has a history that includes the trusted epoch."""

    def __init__(
        self, founders: Committee, directory: Path | None = None, trusted_id: bytes | None = None
    ) -> None:
        self._founders = founders
        self._path = directory / f"{founders.genesis_hash.hex()}.txt" if directory else None
        self._trusted_id = trusted_id
        # Retired keys may have fed an earlier run a false history, which `trusted_id` overrules.
        kept = self._load()
        self.lineage = kept if self._reaches_trusted(kept) else Lineage(founders)

    @property
    def is_trusted(self) -> bool:
        return self._reaches_trusted(self.lineage)

    def describe(self) -> list[Epoch]:
        return [describe_epoch(self.lineage, each.epoch) for each in self.lineage.committees]

    async def learn(self, fetch: FetchEpochs) -> None:
        lineage = self.lineage if self.is_trusted else Lineage(self._founders)
        known = len(lineage.proofs)
        claimed_protocols: dict[int, int] = {}

        async def fetch_page(first: int) -> EpochList:
            page = await fetch(first)
            claimed_protocols.update({each.epoch: each.protocol for each in page.epochs})
            return page

        try:
            async for proof in proofs_from(fetch_page, known + 1):
                if proof.epoch > lineage.latest.epoch:  # or another request has brought it
                    lineage.extend(proof)
        except UnknownProtocolError as error:
            raise TooOldError(f"{error}. Install a newer release") from None
        except InvalidBlockError as error:
            # A later protocol may write its proofs in a form that cannot be read here.
            epoch = lineage.latest.epoch + 1
            if (protocol := claimed_protocols.get(epoch, 1)) > LATEST_PROTOCOL:
                raise TooOldError(
                    f"this release of Ledger is too old: the node says that epoch {epoch} runs "
                    f"protocol {protocol}. Install a newer release"
                ) from None
            raise VerificationError(str(error)) from None
        finally:
            if self._reaches_trusted(lineage) and len(lineage.proofs) > known:
                self.lineage = lineage
                self._save()
        if not self.is_trusted:
            raise VerificationError("its epochs do not include the one that this client trusts")

    def _reaches_trusted(self, lineage: Lineage) -> bool:
        trusted = self._trusted_id
        return trusted is None or any(each.id == trusted for each in lineage.committees)

    def _load(self) -> Lineage:
        lineage = Lineage(self._founders)
        if self._path is None or not self._path.exists():
            return lineage
        try:
            first_line, *lines = self._path.read_text("ascii").splitlines()
            if first_line != _FIRST_LINE:
                raise ValueError(f"it does not begin with {_FIRST_LINE!r}")
            for line in lines:
                lineage.extend(decode_proof(bytes.fromhex(line)))
        except UnknownProtocolError as error:  # a newer release shares the folder
            raise TooOldError(f"{error}. Install a newer release") from None
        except (ValueError, OSError) as error:
            raise LedgerError(
                f"cannot read the epochs that this client has learned, in {self._path}: {error}. "
                "Remove the file to learn them anew."
            ) from None
        return lineage

    def _save(self) -> None:
        if self._path is None:
            return
        lines = [_FIRST_LINE, *(encode_proof(proof).hex() for proof in self.lineage.proofs)]
        with suppress(OSError):  # without a writable folder, each run follows from the genesis
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=self._path.parent, delete=False) as draft:
                draft.write("\n".join(lines) + "\n")
                draft.flush()
                os.fsync(draft.fileno())
            Path(draft.name).replace(self._path)
