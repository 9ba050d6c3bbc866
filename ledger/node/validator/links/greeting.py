"""The HTTP headers in which two validators say who they are before they link."""

from collections.abc import Mapping

from consensus import wire
from consensus.message import Lane
from ledger.executor.software import software_of

PATHS = {Lane.CONSENSUS: "/consensus", Lane.BULK: "/bulk"}
#: Answers, without a link, with `RECOVERING` or nothing.
STANDING_PATH = "/standing"
RECOVERING = b"recovering"

_VERSION_HEADER = "Ledger-Protocol"
_GENESIS_HEADER = "Ledger-Genesis"
_FEATURES_HEADER = "Ledger-Features"


def own_greeting(genesis_hash: bytes, app: str) -> dict[str, str]:
    return {
        _VERSION_HEADER: str(wire.PROTOCOL_VERSION),
        _GENESIS_HEADER: genesis_hash.hex(),
        _FEATURES_HEADER: " ".join(dict.fromkeys(wire.FEATURES.values())),
        **software_of(app),
    }


def features_in(greeting: Mapping[str, str]) -> list[str]:
    return greeting.get(_FEATURES_HEADER, "").split()


def mismatch(theirs: Mapping[str, str], ours: Mapping[str, str]) -> str | None:
    for header, subject in ((_VERSION_HEADER, "protocol version"), (_GENESIS_HEADER, "genesis")):
        if (found := theirs.get(header, "(none)")) != ours[header]:
            return f"it has another {subject}: {found[:64]}, and ours is {ours[header]}"
    return None
