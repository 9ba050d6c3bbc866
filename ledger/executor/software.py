"""The Python and the application code that a node runs, which peers compare and warn about."""

import platform
from collections.abc import Mapping
from functools import cache
from hashlib import sha256
from urllib.parse import quote

from app.errors import ApplicationError
from app.loader import is_socket_app, locate_source

#: The words for a difference, by the handshake header that carries the value.
_SUBJECTS = {
    "Ledger-Python": "another Python",
    "Ledger-App": "another application",
    "Ledger-App-Code": "other application code",
}
_SHOWN_CHARACTERS = 64


@cache
def software_of(spec: str) -> dict[str, str]:
    """Return the handshake headers that can be worked out without running the application."""
    software = {"Ledger-Python": f"{platform.python_implementation()} {platform.python_version()}"}
    if is_socket_app(spec):
        return software | {"Ledger-App": "ABCI"}
    try:
        class_name, files = locate_source(spec)
        sources = [file.read_bytes().replace(b"\r\n", b"\n") for file in files]
    except (ApplicationError, OSError):  # loading it will say what is wrong
        return software
    digest = sha256(b"".join(sorted(sha256(source).digest() for source in sources)))
    return software | {"Ledger-App": quote(class_name), "Ledger-App-Code": digest.hexdigest()[:16]}


def differences(theirs: Mapping[str, str], ours: Mapping[str, str]) -> str:
    """Describe how a peer's software differs from ours, if it does, in what both state."""
    return "; ".join(
        f"{subject} ({theirs[key][:_SHOWN_CHARACTERS]}, and this node has {ours[key]})"
        for key, subject in _SUBJECTS.items()
        if key in theirs and key in ours and theirs[key] != ours[key]
    )
