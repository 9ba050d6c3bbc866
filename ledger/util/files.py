"""Writing a file that must never be replaced, lost in a power cut or seen half-written."""

import os
import tempfile
from pathlib import Path

from ledger.errors import LedgerError
from ledger.primitives.fsync import sync_path

PRIVATE = 0o600
PUBLIC = 0o644


def write_once(path: Path, text: str, mode: int = PUBLIC) -> None:
    """Create the file. One that already holds the same text is fine; any other is an error."""
    data = text.encode()
    with tempfile.NamedTemporaryFile(dir=path.parent, prefix=f".{path.name}.") as draft:
        draft.write(data)
        draft.flush()
        os.fchmod(draft.fileno(), mode)
        os.fsync(draft.fileno())
        try:
            os.link(draft.name, path)  # unlike a rename, this never replaces a file
        except FileExistsError:
            if path.read_bytes() != data:
                raise LedgerError(f"{path} already exists, and is never overwritten") from None
    sync_path(path.parent)
