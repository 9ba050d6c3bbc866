"""Certifies headers: a quorum of validators sign the result that executing a block gave them.

A validator broadcasts its signature after executing, and fetches what it missed. If its own header
differs from a certified one, its application is wrong, and it halts. If no header is certified and
t_s+1 validators have signed others than its own, some honest validator runs other code. Then it
*stalls*: it executes no more until operators have brought a quorum to one result.

Only certificates are stored. Every header up to the *settled* height is certified, and after a
restart the driver supplies the later headers again. So signing a header costs no sync, and a
validator can sign the right one after its application is fixed. But that could certify a second
result. So before it signs a height that it may have signed already, it asks enough peers to make a
quorum whether they hold a certificate.

A header is signed by the committee of its own height, and only once the epoch before is settled on
disk. So the first certificate of an epoch tells those who have left that their signatures are not
needed.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Annotated, ClassVar, NamedTuple

import msgspec

from consensus.chain.header import CertifiedHeader, Header, divergence
from consensus.chain.store import HEADERS, MARKS, SETTLED_HEIGHT_MARK, height_key, put
from consensus.gossip.fetch import Fetcher, Reply, heights_per_reply
from consensus.limits import (
    HEADER_PATIENCE_DELTAS,
    HEADER_WINDOW,
    MAX_REPLY_ITEMS,
    MAX_UNCERTIFIED_HEADERS,
)
from consensus.message import BulkMessage, Message
from consensus.runtime import Runtime
from consensus.step import earliest
from consensus.sync.splits import Splits, require_certified
from consensus.validators.committee import Committee, Count, Signature, SignatureBytes

STORE_DELTAS = 1  # how long a certificate may wait to share another write's sync
SIGNATURE_DELTAS = 2  # before fetching, since the others' signatures are probably on their way


class HeaderVote(Message, frozen=True, tag=55):
    may_linger: ClassVar[bool] = True

    header: Header
    signature: SignatureBytes


class FetchHeaders(BulkMessage, frozen=True, tag=56):
    from_height: Count


class Headers(Reply, frozen=True, tag=57):
    """Holds for each height a certificate, or failing that the sender's own signature."""

    certified: Annotated[tuple[CertifiedHeader, ...], msgspec.Meta(max_length=MAX_REPLY_ITEMS)]
    signed: Annotated[tuple[HeaderVote, ...], msgspec.Meta(max_length=MAX_REPLY_ITEMS)]


class Dispute(NamedTuple):
    """A height with no certificate, for which validators have signed differing headers."""

    own: Header
    signers: dict[Header, list[int]]  # seats
    stalls: bool  # t_s+1 are against this node's own header


@dataclass(slots=True)
class _Uncertified:
    header: Header
    fetch_from_ms: float
    give_up_from_ms: float
    is_revised: bool  # a replay gave another header than before
    signed: HeaderVote | None = None
    lacking: set[int] = field(default_factory=set)  # the seats that said they hold no certificate
    overruled: CertifiedHeader | None = None  # for the result that the operator did not keep


class Certifier:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self.fetcher = Fetcher(runtime)
        self._own: dict[int, _Uncertified] = {}  # in the order of heights
        self._unverified: dict[int, dict[int, HeaderVote]] = {}  # by height and peer
        self._store_by_ms: dict[int, float] = {}  # by height
        settled, base = runtime.archive.settled_height, runtime.archive.first_height - 1
        if not runtime.archive.is_pruned:
            base -= 1  # the genesis has a header to certify too
        self.executed_height = base if settled is None else settled
        self._signing_epoch = runtime.lineage.at(self.executed_height + 1).epoch
        self._may_have_signed: float = math.inf  # up to this height, before this run
        self._disputes: dict[int, Dispute] = {}  # by height
        self.splits = Splits(runtime, self.executed_height)
        if settled is None:
            self._mark_settled()

    def executed(self, header: Header) -> None:
        runtime, height = self._runtime, header.height
        is_replay = height <= self.executed_height
        self.executed_height = max(self.executed_height, height)
        if certified := runtime.archive.certified_header(height):
            self._unverified.pop(height, None)
            if self._matches(header, certified):
                self._mark_settled()
        elif not is_replay or (height in self._own and self._own[height].header != header):
            waits_ms = runtime.after(SIGNATURE_DELTAS), runtime.after(HEADER_PATIENCE_DELTAS)
            self._own[height] = _Uncertified(header, *waits_ms, is_revised=is_replay)
            self._sign(height)

    def begin_signing(self) -> None:
        """Sign the headers that waited. Call this when signing begins after a start or recovery."""
        self._may_have_signed = self._runtime.archive.decided_height
        self._sign_what_is_due()

    def _sign_what_is_due(self) -> None:
        for height in list(self._own):
            if height in self._own and not self._own[height].signed:
                self._sign(height)

    def own_signature(self, height: int) -> HeaderVote | None:
        return self._own[height].signed if height in self._own else None

    def repeat_signatures(self, peer: int) -> None:
        for own in islice(self._own.values(), HEADER_WINDOW):
            if own.signed:
                self._runtime.send(peer, own.signed)

    def receive_signature(self, peer: int, signed: HeaderVote) -> None:
        height, settled = signed.header.height, self.settled_height
        is_open = height in self._own or height > self.executed_height
        if is_open and height <= settled + HEADER_WINDOW:
            self._unverified.setdefault(height, {})[peer] = signed
            self._try_to_certify(height)
        elif not is_open:
            self.splits.compare(peer, signed.header)

    def receive(self, peer: int, reply: Headers) -> None:
        if isinstance(request := self.fetcher.request_to(peer), FetchHeaders):
            self.fetcher.receive(peer, reply, lambda: self._use(peer, request, reply))

    def poll_store(self, *, is_slot_awake: bool) -> float | None:
        """Sync new certificates, or during a slot wait briefly so that they share another sync."""
        due_ms = next(iter(self._store_by_ms.values()), None)
        if due_ms is None or (is_slot_awake and not self._runtime.has_come(due_ms)):
            return due_ms
        self._store_by_ms.clear()
        self._runtime.store.hurry()
        return None

    def poll(self) -> float | None:
        self._give_up_on_lost_heights()
        if not self._own:
            return None
        height, oldest = next(iter(self._own.items()))
        if not (self._must_ask(oldest) or self._runtime.has_come(oldest.fetch_from_ms)):
            return oldest.fetch_from_ms
        sources = self.fetcher.sources(height + 1)
        return earliest(
            self.fetcher.poll(sources, lambda: FetchHeaders(height)),
            oldest.give_up_from_ms if self._is_lost(height) else None,
        )

    @property
    def dispute(self) -> Dispute | None:
        """The lowest dispute that stalls this node, or else the lowest of all."""
        disputes = self._disputes.values()
        return min(disputes, key=lambda each: (not each.stalls, each.own.height), default=None)

    @property
    def last_executable_height(self) -> int:
        if self._disputes and (dispute := self.dispute) and dispute.stalls:
            return dispute.own.height
        return self.settled_height + MAX_UNCERTIFIED_HEADERS

    @property
    def settled_height(self) -> int:
        return next(iter(self._own), self.executed_height + 1) - 1

    def _mark_settled(self) -> None:
        runtime = self._runtime
        if runtime.halted:
            return
        mark = put(MARKS, SETTLED_HEIGHT_MARK, self.settled_height)
        epoch = runtime.lineage.at(self.settled_height + 1).epoch
        if epoch == self._signing_epoch:
            runtime.store.defer(mark)
        else:
            runtime.store.stage(mark)
            runtime.store.when_synced(partial(self._begin_signing_in, epoch))

    def _begin_signing_in(self, epoch: int) -> None:
        self._signing_epoch = epoch
        self._sign_what_is_due()

    def _sign(self, height: int) -> None:
        runtime, own = self._runtime, self._own[height]
        committee = runtime.lineage.at(height)
        is_member = committee.seat_of(runtime.identity.verify_key) is not None
        is_due = is_member and committee.epoch <= self._signing_epoch
        if runtime.may_sign and is_due and not self._must_ask(own):
            own.signed = HeaderVote(own.header, runtime.crypto.sign(own.header.statement))
            runtime.broadcast(own.signed)
        self._try_to_certify(height)

    def _must_ask(self, own: _Uncertified) -> bool:
        height = own.header.height
        if not (own.is_revised or height <= self._may_have_signed):
            return False
        return len(own.lacking) < self._runtime.lineage.at(height).header_quorum - 1

    def _try_to_certify(self, height: int) -> None:
        """Certify a height if possible, verifying only signatures that complete it or differ."""
        if height not in self._own:
            return
        runtime, own = self._runtime, self._own[height].signed
        committee = runtime.lineage.at(height)
        offered = {runtime.identity.verify_key: own} if own else {}
        for peer, signed in self._unverified.get(height, {}).items():
            offered[runtime.peers[peer].verify_key] = signed
        by_header: dict[Header, list[Signature]] = {}
        for key, signed in offered.items():
            if (seat := committee.seat_of(key)) is not None:
                by_header.setdefault(signed.header, []).append(Signature(seat, signed.signature))
        size = committee.header_quorum
        for header, signatures in by_header.items():
            if len(signatures) >= size and self._may_accept(header):
                genuine = (each for each in signatures if self._is_genuine(committee, header, each))
                if len(quorum := tuple(islice(genuine, size))) == size:
                    self._keep(CertifiedHeader(header, quorum))
                    return
        self._note_dispute(committee, self._own[height], by_header)

    def _note_dispute(
        self, committee: Committee, entry: _Uncertified, by_header: dict[Header, list[Signature]]
    ) -> None:
        own = entry.header
        self._disputes.pop(own.height, None)
        if by_header.keys() <= {own} and not entry.overruled:
            return
        signers: dict[Header, list[int]] = {}
        for header, signatures in by_header.items():
            for each in signatures:
                if self._is_genuine(committee, header, each):
                    signers.setdefault(header, []).append(each.signer)
        if other := entry.overruled:
            signers[other.header] = [each.signer for each in other.signatures]
        if against := {seat for each, seats in signers.items() if each != own for seat in seats}:
            stalls = len(against) >= committee.thresholds.one_honest
            self._disputes[own.height] = Dispute(own, signers, stalls)

    def _may_accept(self, header: Header) -> bool:
        is_own = header == self._own[header.height].header
        return is_own or not self.splits.is_resolved(header.height)

    def _is_genuine(self, committee: Committee, header: Header, each: Signature) -> bool:
        runtime, key = self._runtime, committee.key_of(each.signer)
        if runtime.crypto.is_signed_by(key, header.statement, each.signature):
            return True
        if (peer := runtime.peer_of(key)) in self._unverified[header.height]:
            del self._unverified[header.height][peer]
            runtime.blame(peer, "a header with a bad signature")
        return False

    def _use(self, peer: int, request: FetchHeaders, reply: Headers) -> bool:
        runtime, settled = self._runtime, self.settled_height
        most = heights_per_reply(runtime)
        for each in reply.certified[:most]:
            if own := self._own.get(each.header.height):
                require_certified(runtime, each)
                if self._may_accept(each.header):
                    self._keep(each)
                else:  # it does not halt this node, but stalls it until its own is certified
                    own.overruled = each
                    self._try_to_certify(each.header.height)
        for signed in reply.signed[:most]:
            if not runtime.is_muted(peer):
                self.receive_signature(peer, signed)
        asked = range(max(request.from_height, reply.first_height - 1), request.from_height + most)
        answers = [self._note_lacking(peer, height) for height in asked if height in self._own]
        return any(answers) or self.settled_height > settled

    def _note_lacking(self, peer: int, height: int) -> bool:
        """Count a peer that has no certificate of this height, and say whether that was awaited."""
        runtime, own = self._runtime, self._own[height]
        seat = runtime.lineage.at(height).seat_of(runtime.peers[peer].verify_key)
        if seat is None or seat in own.lacking or not self._must_ask(own):
            return False
        own.lacking.add(seat)
        self._sign(height)
        return True

    def _keep(self, certified: CertifiedHeader) -> None:
        runtime, height = self._runtime, certified.header.height
        runtime.note_useful()
        self._store_by_ms[height] = runtime.after(STORE_DELTAS)
        runtime.store.defer(
            put(HEADERS, height_key(height), certified), partial(self._note_stored, height)
        )
        if self._matches(self._own[height].header, certified):
            self.splits.note(certified)
            for peer, signed in self._unverified.get(height, {}).items():
                self.splits.compare(peer, signed.header)
            self._close(height)

    def _note_stored(self, height: int) -> None:
        self._store_by_ms.pop(height, None)
        self._runtime.step.certified.append(height)

    def _close(self, height: int) -> None:
        del self._own[height]
        self._disputes.pop(height, None)
        self._unverified.pop(height, None)
        self._mark_settled()

    def _matches(self, own: Header, certified: CertifiedHeader) -> bool:
        if own != certified.header:
            self._runtime.store.hurry()  # so that it halts after a restart too
            self._runtime.halt(divergence(own, certified.header))
        return own == certified.header

    def _give_up_on_lost_heights(self) -> None:
        """Stop waiting for certificates that cannot come, or this node could never prune."""
        while self._own:
            height, oldest = next(iter(self._own.items()))
            if not (self._runtime.has_come(oldest.give_up_from_ms) and self._is_lost(height)):
                return
            self._close(height)

    def _is_lost(self, height: int) -> bool:
        """Whether the header's certificate is gone, or is past hope and would stop execution.

        A member that has joined from a later snapshot never signs it. So if a faulty one does not
        either, later headers can be certified and this one cannot.
        """
        runtime = self._runtime
        if runtime.have_pruned(runtime.peers.values(), height + 1, runtime.lineage.latest):
            return True
        return (
            self.executed_height >= height - 1 + MAX_UNCERTIFIED_HEADERS
            and self.splits.is_certified_past(height)
            and height not in self._disputes
            and any(e.seat is not None and e.first_height > height for e in runtime.peers.values())
        )
