"""A validator's copy of the epochs' proofs, beside its data and not in it.

One that has lost its data would else know only the founders. It could find none of them, and if it
had founded the chain alone, it would take itself for the whole committee and begin a fork.
"""

from collections.abc import Iterable

from consensus.chain.archive import Archive
from consensus.chain.lineage import EpochProof
from ledger.errors import LedgerError
from ledger.formats.epochs import decode_proof, encode_proof
from ledger.home.folder import Home
from ledger.primitives.fsync import make_directory
from ledger.util.files import write_once
from storage.database.tables import Tables


def save_proofs(home: Home, proofs: Iterable[EpochProof]) -> None:
    for proof in proofs:
        if not (path := home.epochs_dir / str(proof.epoch)).exists():
            make_directory(home.epochs_dir)
            write_once(path, encode_proof(proof).hex() + "\n")


def load_proofs(home: Home, archive: Archive, store: Tables) -> None:
    """Give the store those that it lacks."""
    while (path := home.epochs_dir / str(epoch := archive.lineage.latest.epoch + 1)).exists():
        try:
            proof = decode_proof(bytes.fromhex(path.read_text("ascii")))
            if proof.epoch != epoch:
                raise ValueError(f"it is that of epoch {proof.epoch}")
            writes = archive.add_proof(proof)
        except ValueError as error:
            raise LedgerError(
                f"{path} is not the proof of epoch {epoch}: {error}. Replace it with the same file "
                "from another validator's home."
            ) from None
        store.write(writes)
