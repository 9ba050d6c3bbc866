"""The protocol and rules that this release can run, and the words for those of a chain."""

from consensus.limits import LATEST_PROTOCOL
from consensus.validators.committee import Committee, Versions
from ledger.errors import LedgerError
from ledger.models import ChainVersions
from ledger.primitives.rules import RULES

#: What a new chain starts with, and what `ledger upgrade` moves an older one to.
LATEST_VERSIONS = Versions(LATEST_PROTOCOL, RULES)


class ReleaseTooOldError(LedgerError):
    """The chain has moved to versions that this release cannot run."""


def require_runnable(committee: Committee) -> None:
    if lacking := LATEST_VERSIONS.lacks(committee.versions):
        raise ReleaseTooOldError(
            f"this release of Ledger is too old: from block {committee.first_height} the chain "
            f"runs {lacking}. Install a later one, and the node goes on."
        )


def versions_in(described: ChainVersions) -> Versions:
    return Versions(described.protocol, tuple(described.rules), described.app_version)


def additions(before: Versions, after: Versions) -> list[str]:
    """Name everything that `after` has and `before` does not."""
    found = [f"protocol {after.protocol}"] if after.protocol > before.protocol else []
    found += [f"the rule {rule}" for rule in after.rules if rule not in before.rules]
    if after.app_version > before.app_version:
        found.append(f"version {after.app_version} of the application")
    return found


def upgrade_advice(running: Versions) -> str | None:
    """Tell the operator of a chain what an upgrade would add to it, if anything."""
    if not (missing := additions(running, LATEST_VERSIONS)):
        return None
    return (
        f"this chain does not run {' or '.join(missing)} yet; once every node has this release, "
        "see `ledger upgrade --help`"
    )
