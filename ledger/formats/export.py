"""An export: the last certified state of a chain, in a folder from which another is founded."""

from pathlib import Path

from ledger.formats.documents import Document
from ledger.formats.genesis import Genesis
from ledger.models import Base64, SignedHeader

EXPORT_FOLDER = "export"


class ExportCertificate(Document):
    FORMAT = "ledger-export"

    header: SignedHeader
    epoch_proofs: tuple[Base64, ...]


class Export:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.genesis_path = path / "genesis.json"
        self.certificate_path = path / "certificate.json"
        self.snapshot_dir = path / "snapshot"

    def load(self) -> tuple[Genesis, ExportCertificate]:
        return Genesis.load(self.genesis_path), ExportCertificate.load(self.certificate_path)
