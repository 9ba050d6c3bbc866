"""The HTTP headers in which two validators say who they are before they link."""

import re
from collections.abc import Collection, Mapping
from importlib.metadata import version

from consensus import wire
from consensus.limits import LATEST_PROTOCOL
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
_KNOWN_PROTOCOLS = [str(each) for each in range(1, LATEST_PROTOCOL + 1)]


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


def latest_protocol_in(features: Collection[str]) -> int:
    """Return the latest protocol that both this node and a peer with these features can run."""
    later = range(2, LATEST_PROTOCOL + 1)
    return max((each for each in later if f"protocol-{each}" in features), default=1)


def release_in(greeting: Mapping[str, str]) -> str | None:
    """Return the release that the peer claims to run. Those before 0.3 do not say."""
    release = greeting.get(_RELEASE_HEADER, "")
    return release if re.fullmatch(r"[0-9A-Za-z.+!-]{1,32}", release) else None


def upgraded(greeting: Mapping[str, str], protocol: int) -> dict[str, str]:
    """Name the protocol that an upgrade has brought, so that older releases refuse to link."""
    return {**greeting, _VERSION_HEADER: str(protocol)}


def mismatch(theirs: Mapping[str, str], ours: Mapping[str, str]) -> str | None:
    """Say why the two cannot link. A peer that has yet to learn of an upgrade may link."""
    if (found := theirs.get(_VERSION_HEADER, "(none)")) not in _KNOWN_PROTOCOLS:
        return (
            f"it has another protocol version: {found[:64]}; this release knows none after "
            f"{LATEST_PROTOCOL}, and may be too old"
        )
    if (found := theirs.get(_GENESIS_HEADER, "(none)")) != ours[_GENESIS_HEADER]:
        return f"it has another genesis: {found[:64]}, and ours is {ours[_GENESIS_HEADER]}"
    if (protocol := int(ours[_VERSION_HEADER])) > latest_protocol_in(features_in(theirs)):
        return f"its release is too old for protocol {protocol}, which the chain runs"
    return None
