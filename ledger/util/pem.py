"""Loads a TLS certificate and its key, and says what is wrong where OpenSSL only says "PEM lib"."""

import ssl
from pathlib import Path

from ledger.errors import LedgerError

_MISMATCHES = ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED")


def load_key_pair(context: ssl.SSLContext, certificate: Path, key: Path) -> None:
    """Raise a `LedgerError` with the cause alone, for the caller to say what it was doing."""
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        _require_pem(certificate, "CERTIFICATE")
        if not key.is_fifo():  # a pipe has been read to its end
            _require_pem(key, "PRIVATE KEY")
        if isinstance(error, ssl.SSLError) and error.reason in _MISMATCHES:
            raise LedgerError("the key is not that of the first certificate") from None
        raise LedgerError(f"one of them is damaged ({error.strerror})") from None


def _require_pem(path: Path, label: str) -> None:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise LedgerError(f"cannot read {path}: {error.strerror}") from None
    if not data.strip():
        raise LedgerError(f"{path} is empty")
    if f"{label}-----".encode() not in data.replace(b"\0", b""):
        raise LedgerError(f"{path} is damaged, or is not a {label.lower()} in PEM form")
    if b"\0" in data or b"\n" not in data:
        raise LedgerError(f"OpenSSL cannot read {path} as it is saved: use UTF-8, and LF or CRLF")
    if b"ENCRYPTED" in data:
        raise LedgerError(f"{path} has a password; `openssl pkey` writes a copy without it")
