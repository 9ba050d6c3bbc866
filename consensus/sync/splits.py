"""Detects that the chain has *split*: two different headers of one height are both certified.

The blocks are the same everywhere, but honest validators have executed them with different code.
In protocol 1 any two groups of t_s+1 can do that. In protocol 2 it takes validators that sign with
one code and then again with another.

A node shows its latest certificate on every link, and to a peer that signs another header. One that
sees two certificates keeps both, shows them to its peers, and halts. As with a fork, that holds in
the latest epoch only. Its operator then says which result to keep, and until that epoch ends the
node only stalls at a certificate for another result, since the other group's are still valid.
"""

from typing import Annotated

import msgspec

from consensus.chain.header import CertifiedHeader, Header
from consensus.chain.store import KEPT_MARK, MARKS, SPLIT_MARK, put, read
from consensus.message import BulkMessage, require
from consensus.runtime import Runtime
from consensus.validators.quorum import is_quorum


class CertifiedHeaders(BulkMessage, frozen=True, tag=58):
    """The sender's latest certificate, or the two that made it halt."""

    certified: Annotated[tuple[CertifiedHeader, ...], msgspec.Meta(min_length=1, max_length=2)]


def require_certified(runtime: Runtime, certified: CertifiedHeader) -> None:
    header, committee = certified.header, runtime.lineage.at(certified.header.height)
    verify, size = runtime.verifier(committee), committee.header_quorum
    require(
        is_quorum(verify, header.statement, certified.signatures, size), "an uncertified header"
    )


class Splits:
    def __init__(self, runtime: Runtime, settled_height: int) -> None:
        self._runtime = runtime
        self._kept_epoch = read(runtime.store, MARKS, KEPT_MARK, int)
        self._latest = runtime.archive.certified_header(settled_height)
        if split := read(runtime.store, MARKS, SPLIT_MARK, tuple[CertifiedHeader, CertifiedHeader]):
            self._halt(*split)

    def is_resolved(self, height: int) -> bool:
        """Whether the operator has chosen this node's results for the epoch of this height."""
        kept = self._kept_epoch
        return kept is not None and self._runtime.lineage.at(height).epoch <= kept

    def note(self, certified: CertifiedHeader) -> None:
        if self._latest is None or certified.header.height > self._latest.header.height:
            self._latest = certified

    def is_certified_past(self, height: int) -> bool:
        return self._latest is not None and self._latest.header.height > height

    def show(self, peer: int) -> None:
        if self._latest:
            self._runtime.send(peer, CertifiedHeaders((self._latest,)))

    def compare(self, peer: int, signed: Header) -> None:
        """Show the latest certificate to a peer that has signed another header of its height."""
        latest = self._latest and self._latest.header
        if latest and signed.height == latest.height and signed != latest:
            self.show(peer)

    def receive(self, message: CertifiedHeaders) -> None:
        runtime, height = self._runtime, message.certified[0].header.height
        if runtime.lineage.at(height) is not runtime.lineage.latest or self.is_resolved(height):
            return
        known = filter(None, (runtime.archive.certified_header(height), *message.certified))
        first = next(known)
        other = next((each for each in known if each.header != first.header), None)
        if other and other.header.height == height:
            for each in (first, other):
                require_certified(runtime, each)
            runtime.store.stage(put(MARKS, SPLIT_MARK, (first, other)))
            self._halt(first, other)

    def _halt(self, first: CertifiedHeader, second: CertifiedHeader) -> None:
        self._runtime.halt(
            f"two results are certified for block {first.header.height}: {self._describe(first)} "
            f"and {self._describe(second)}. Agree on one with the other operators, install the "
            "code that gives it, and run `ledger replay --keep HEADER`",
            split=(first, second),
        )

    def _describe(self, certified: CertifiedHeader) -> str:
        holders = self._runtime.lineage.at(certified.header.height).holders
        names = sorted(holders[each.signer].card.name for each in certified.signatures)
        return f"header {certified.header.id} (signed by {', '.join(names)})"
