"""The file that carries a signed transaction from an offline machine to one that broadcasts it.

It holds the bytes alone, so that no summary beside them can say something else.
"""

from pathlib import Path

from msgspec import Struct

from ledger.primitives.envelope import EnvelopeError, has_valid_signature, read_tx
from ledger.wallet.errors import WalletError
from ledger.wallet.files import read_file


class SignedFile(Struct, frozen=True):
    tx: bytes


def read_signed_file(path: Path) -> bytes:
    tx = read_file(path, SignedFile, "a signed transaction").tx
    try:
        read_tx(tx)
    except EnvelopeError as error:
        raise WalletError(f"{path}: {error}") from None
    if not has_valid_signature(tx):
        raise WalletError(f"{path} was damaged or altered: its signature is not valid")
    return tx
