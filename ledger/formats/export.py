"""An export: the last certified state of a chain, in a folder from which another is founded."""

from pathlib import Path
from typing import Annotated

from pydantic import StrictBool

from ledger.formats.documents import Document, Since
from ledger.formats.genesis import Genesis
from ledger.models import Base64, SignedHeader

EXPORT_FOLDER = "export"


class ExportCertificate(Document):
    FORMAT = "ledger-export"

    header: SignedHeader
    epoch_proofs: tuple[Base64, ...]
    #: Whether a proof is that of an upgrade, which release 0.2 cannot read.
    upgraded: Annotated[StrictBool, Since(2)] = False


class Export:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.genesis_path = path / "genesis.json"
        self.certificate_path = path / "certificate.json"
        self.snapshot_dir = path / "snapshot"

    def load(self) -> tuple[Genesis, ExportCertificate]:
        return Genesis.load(self.genesis_path), ExportCertificate.load(self.certificate_path)
