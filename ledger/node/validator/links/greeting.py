"""The HTTP headers in which two validators say who they are before they link."""

import re
from collections.abc import Mapping
from importlib.metadata import version

from consensus import wire
from consensus.message import Lane
from ledger.executor.software import software_of

PATHS = {Lane.CONSENSUS: "/consensus", Lane.BULK: "/bulk"}
#: A GET of this path makes no link. It answers `RECOVERING` in recovery mode, or else nothing.
STANDING_PATH = "/standing"
RECOVERING = b"recovering"

_VERSION_HEADER = "Ledger-Protocol"
_GENESIS_HEADER = "Ledger-Genesis"
_FEATURES_HEADER = "Ledger-Features"
_RELEASE_HEADER = "Ledger-Release"


def own_greeting(genesis_hash: bytes, app: str) -> dict[str, str]:
    return {
        _VERSION_HEADER: str(wire.PROTOCOL_VERSION),
        _GENESIS_HEADER: genesis_hash.hex(),
        _FEATURES_HEADER: " ".join(dict.fromkeys(wire.FEATURES.values())),
        _RELEASE_HEADER: version("ledger-node"),
        **software_of(app),
    }


def features_in(greeting: Mapping[str, str]) -> list[str]:
    return greeting.get(_FEATURES_HEADER, "").split()


def release_in(greeting: Mapping[str, str]) -> str | None:
    """Return the release that the peer claims to run. Those before 0.3 do not say."""
    release = greeting.get(_RELEASE_HEADER, "")
    return release if re.fullmatch(r"[0-9A-Za-z.+!-]{1,32}", release) else None


def mismatch(theirs: Mapping[str, str], ours: Mapping[str, str]) -> str | None:
    for header, subject in ((_VERSION_HEADER, "protocol version"), (_GENESIS_HEADER, "genesis")):
        if (found := theirs.get(header, "(none)")) != ours[header]:
            return f"it has another {subject}: {found[:64]}, and ours is {ours[header]}"
    return None
