"""Certifying headers: t_s+1 validators sign what executing a block gave them.

A validator broadcasts its signature after executing, and fetches what it missed. If its own header
differs from a certified one, its application is not deterministic, and it halts.

Only certificates are stored. The *settled* height is the one up to which all are, and after a
restart the driver supplies the later headers again. So signing a header costs no sync, and a
corrected header after a replay contradicts nothing.

A header is signed by the committee of its own height, and only once the epoch before is settled on
disk. So the first certificate of an epoch tells those who have left that their signatures are not
needed.
"""

from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Annotated, ClassVar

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
from consensus.message import BulkMessage, Message, require
from consensus.runtime import Runtime
from consensus.step import earliest
from consensus.validators.committee import Committee, Count, Signature, SignatureBytes
from consensus.validators.quorum import is_quorum

STORE_DELTAS = 1  # for which a certificate may wait for another write's sync
SIGNATURE_DELTAS = 2  # the others' signatures are probably on their way


class HeaderVote(Message, frozen=True, tag=55):
    may_linger: ClassVar[bool] = True

    header: Header
    signature: SignatureBytes


class FetchHeaders(BulkMessage, frozen=True, tag=56):
    from_height: Count


class Headers(Reply, frozen=True, tag=57):
    """For each height a certificate, or failing that the sender's own signature."""

    certified: Annotated[tuple[CertifiedHeader, ...], msgspec.Meta(max_length=MAX_REPLY_ITEMS)]
    signed: Annotated[tuple[HeaderVote, ...], msgspec.Meta(max_length=MAX_REPLY_ITEMS)]


@dataclass(slots=True)
class _Uncertified:
    header: Header
    fetch_from_ms: float
    give_up_from_ms: float
    signed: HeaderVote | None = None


class Certifier:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self.fetcher = Fetcher(runtime)
        self._own: dict[int, _Uncertified] = {}  # in the order of heights
        self._unverified: dict[int, dict[int, HeaderVote]] = {}  # by height and peer
        self._store_by_ms: dict[int, float] = {}  # by height
        settled, base = runtime.archive.settled_height, runtime.archive.first_height - 1
        self.executed_height = (base or -1) if settled is None else settled
        self._signing_epoch = runtime.lineage.at(self.executed_height + 1).epoch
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
        elif height in self._own or not is_replay:
            waits_ms = runtime.after(SIGNATURE_DELTAS), runtime.after(HEADER_PATIENCE_DELTAS)
            self._own[height] = _Uncertified(header, *waits_ms)
            self._sign(height)

    def begin_signing(self) -> None:
        """Sign all that may be signed by now."""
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

    def receive(self, peer: int, reply: Headers) -> None:
        self.fetcher.receive(peer, reply, lambda: self._use(peer, reply))

    def poll_store(self, *, is_slot_awake: bool) -> float | None:
        """While a slot is under way, a certificate can share the sync of its batches or block."""
        due_ms = next(iter(self._store_by_ms.values()), None)
        if due_ms is None or (is_slot_awake and not self._runtime.has_come(due_ms)):
            return due_ms
        self._store_by_ms.clear()
        self._runtime.store.hurry()
        return None

    def poll(self) -> float | None:
        self._give_up_on_pruned_heights()
        if not self._own:
            return None
        height, oldest = next(iter(self._own.items()))
        if not self._runtime.has_come(oldest.fetch_from_ms):
            return oldest.fetch_from_ms
        sources = self.fetcher.sources(height + 1)
        return earliest(
            self.fetcher.poll(sources, lambda: FetchHeaders(height)),
            oldest.give_up_from_ms if self._is_pruned(height) else None,
        )

    @property
    def last_executable_height(self) -> int:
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
        self.begin_signing()

    def _sign(self, height: int) -> None:
        runtime, own = self._runtime, self._own[height]
        committee = runtime.lineage.at(height)
        is_member = committee.seat_of(runtime.identity.verify_key) is not None
        if runtime.may_sign and is_member and committee.epoch <= self._signing_epoch:
            own.signed = HeaderVote(own.header, runtime.crypto.sign(own.header.statement))
            runtime.broadcast(own.signed)
        self._try_to_certify(height)

    def _try_to_certify(self, height: int) -> None:
        """Verify only the signatures that would complete a certificate."""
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
            if len(signatures) >= size:
                genuine = (each for each in signatures if self._is_genuine(committee, header, each))
                if len(quorum := tuple(islice(genuine, size))) == size:
                    self._keep(CertifiedHeader(header, quorum))
                    return

    def _is_genuine(self, committee: Committee, header: Header, each: Signature) -> bool:
        runtime, key = self._runtime, committee.key_of(each.signer)
        if runtime.crypto.is_signed_by(key, header.statement, each.signature):
            return True
        if (peer := runtime.peer_of(key)) is not None:
            del self._unverified[header.height][peer]
            runtime.blame(peer, "a header with a bad signature")
        return False

    def _use(self, peer: int, reply: Headers) -> bool:
        runtime, settled = self._runtime, self.settled_height
        most = heights_per_reply(runtime)
        for each in reply.certified[:most]:
            if each.header.height in self._own:
                committee, statement = runtime.lineage.at(each.header.height), each.header.statement
                verify, size = runtime.verifier(committee), committee.header_quorum
                is_certified = is_quorum(verify, statement, each.signatures, size)
                require(is_certified, "an uncertified header")
                self._keep(each)
        for signed in reply.signed[:most]:
            if not runtime.is_muted(peer):
                self.receive_signature(peer, signed)
        return self.settled_height > settled

    def _keep(self, certified: CertifiedHeader) -> None:
        runtime, height = self._runtime, certified.header.height
        runtime.note_useful()
        self._store_by_ms[height] = runtime.after(STORE_DELTAS)
        runtime.store.defer(
            put(HEADERS, height_key(height), certified), partial(self._note_stored, height)
        )
        if self._matches(self._own[height].header, certified):
            self._close(height)

    def _note_stored(self, height: int) -> None:
        self._store_by_ms.pop(height, None)
        self._runtime.step.certified.append(height)

    def _close(self, height: int) -> None:
        del self._own[height]
        self._unverified.pop(height, None)
        self._mark_settled()

    def _matches(self, own: Header, certified: CertifiedHeader) -> bool:
        if own != certified.header:
            self._runtime.store.hurry()  # so that it halts after a restart too
            self._runtime.halt(divergence(own, certified.header))
        return own == certified.header

    def _give_up_on_pruned_heights(self) -> None:
        """Else a node that executed slowly would wait for ever, and could never prune."""
        while self._own:
            height, oldest = next(iter(self._own.items()))
            if not (self._runtime.has_come(oldest.give_up_from_ms) and self._is_pruned(height)):
                return
            self._close(height)

    def _is_pruned(self, height: int) -> bool:
        return self._runtime.have_pruned(self._runtime.peers.values(), height + 1)
