"""The batches that are not executed yet, and the rules for acknowledging them.

A batch is acknowledged, and stored first, when it is within the window, its predecessors back to
the committed number are stored, and no batch of the same or a higher incarnation was acknowledged
for its number. One that comes a little too early waits in memory. One that comes much too early is
dropped, and its sender is asked to repeat itself once this validator has caught up. This
validator's signature on a batch is neither sent nor counted before the batch is on disk.

An acknowledged batch that stays uncommitted is passed on to the peers that have not acknowledged
it, so its origin may die. One that loses its number to another goes back to its origin, which may
have lost its disk after telling a client that the batch was accepted. `relay` does the sending.

An origin that has left the committee has no vote, but the batches that it may have made by then are
still acknowledged and committed.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import msgspec

from consensus.chain.batch import Batch, Tip, position_of
from consensus.chain.manifest import Manifest, new_tips
from consensus.chain.store import ACKNOWLEDGED, BATCHES, MARKS, REBATCHED_MARK, delete, put
from consensus.gossip.acknowledgements import Acknowledgement, Certificates
from consensus.gossip.throttle import Throttle
from consensus.limits import LOOKAHEAD, MAX_BRANCHES, MAX_LOST_BATCHES, RELAY_DELTAS, WINDOW
from consensus.message import BulkMessage, require
from consensus.runtime import Runtime
from consensus.step import earliest
from consensus.validators.committee import Holder, SignatureBytes


class Offer(BulkMessage, frozen=True, tag=1):
    batch: Batch
    signature: SignatureBytes  # the origin's, whoever passes the batch on


class RepeatGossip(BulkMessage, frozen=True, tag=3):
    """Asks for the uncommitted batches and acknowledgements again."""


class Rival(BulkMessage, frozen=True, tag=6):
    """Tells a node that has left that the origin signed another batch with the number it offers."""

    tip: Tip
    signature: SignatureBytes


@dataclass(slots=True, eq=False)
class Entry:
    batch: Batch
    signature: bytes
    acknowledged: bool = False  # the acknowledgement itself is sent once it is on disk
    on_disk: bool = False
    relayed: bool = False
    disputed: bool = False
    offered_to: set[int] = field(default_factory=set)  # on their present connections
    acknowledgement: Acknowledgement | None = None  # this validator's, signed once


class Pool:
    def __init__(self, runtime: Runtime, certificates: Certificates, executed: Manifest) -> None:
        self._runtime = runtime
        self._certificates = certificates
        self._executed = defaultdict(int, {tip.origin: tip.number for tip in executed.batch_tips})
        self._entries = defaultdict[int, dict[int, list[Entry]]](dict)
        self._relays: deque[tuple[float, Entry]] = deque()
        self._dropped_from: set[int] = set()
        self._offers = defaultdict[tuple[int, int], Counter[int]](Counter)  # by position and peer
        self.displaced: deque[Batch] = deque()  # own batches whose number went to another
        # The same of other origins, by seat.
        self._lost = defaultdict[int | None, list[Entry]](list)
        self.owed: set[int] = set()  # the peers that may be due some batches
        self.throttle = Throttle(runtime)
        self._throttled: set[int] = set()  # origins whose next batch waits for a time
        self._restore()

    def window_end(self, origin: int) -> int:
        return self._capped(origin, self._window_start(origin) + WINDOW)

    def acknowledged(self, origin: int) -> list[Entry]:
        """Return the acknowledged batches of the seat's latest holder, in the order of numbers."""
        held = self._entries[origin]
        numbers = (number for number in sorted(held) if number > self._holder(origin).floor)
        return [entry for number in numbers for entry in held[number] if entry.acknowledged]

    def holds_what_may_commit(self) -> bool:
        """Whether an acknowledged batch may still be needed by the chain.

        A batch with a rival does not count. It may never commit, and an honest origin that keeps
        its disk makes no rivals.
        """
        for origin in self._origins:
            held, committed = self.acknowledged(origin), self._committed(origin)
            first_open = self._entries[origin].get(committed + 1, [])
            is_contested = len(first_open) > 1 or any(each.disputed for each in first_open)
            if held and (held[0].batch.number <= committed or not is_contested):
                return True
        return False

    def find(self, origin: int, number: int, digest: bytes) -> Entry | None:
        rivals = self._entries[origin].get(number, ())
        return next((entry for entry in rivals if entry.batch.tip.digest == digest), None)

    def publish(self, batch: Batch) -> None:
        """Sign, store and broadcast one of this validator's own batches."""
        entry = Entry(batch, self._runtime.crypto.sign(batch.tip.statement))
        self._hold(entry)
        self._store(entry)
        self._runtime.store.when_synced(partial(self._offer, entry))

    def receive_offer(self, peer: int, offer: Offer) -> None:
        batch = offer.batch
        if not self._is_in_reach(peer, batch.origin, batch.number):
            return
        if batch.origin == self._runtime.me:
            self._take_back(peer, offer)
            return
        # A batch that has just committed is still needed, to complete its block.
        floor = max(self._window_start(batch.origin), self._committed(batch.origin) - WINDOW)
        if batch.number <= floor:
            return
        self._excuse_relay(peer, batch)
        rivals = self._entries[batch.origin].get(batch.number, [])
        if self._runtime.peers[peer].seat is None:
            for rival in [each for each in rivals if each.batch.tip != batch.tip][:1]:
                self._runtime.send(peer, Rival(rival.batch.tip, rival.signature))
        if twin := next((e for e in rivals if e.batch.incarnation == batch.incarnation), None):
            self._compare(twin, offer)
        elif len(rivals) < MAX_BRANCHES:
            self._check_signature(batch.tip, offer.signature)
            self._hold(Entry(batch, offer.signature))
            self._acknowledge_what_is_ready(batch.origin)

    def receive_acknowledgement(self, peer: int, message: Acknowledgement) -> None:
        if self._is_in_reach(peer, message.tip.origin, message.tip.number):
            if (seat := self._runtime.peers[peer].seat) is not None:
                self._certificates.acknowledge(seat, message.tip, message.signature)
            lost = self._lost_by(peer)
            for entry in [each for each in lost if each.batch.tip == message.tip]:
                lost.remove(entry)
                self._discard(entry.batch)

    def receive_rival(self, rival: Rival) -> None:
        tip = rival.tip
        for entry in self._entries.get(tip.origin, {}).get(tip.number, ()):
            is_news = not entry.disputed and entry.batch.tip != tip
            if is_news and tip.number > self._committed(tip.origin):
                self._check_signature(tip, rival.signature)
                entry.disputed = True

    def begin_signing(self) -> None:
        for entry in self._uncommitted():
            self._announce(entry)
        for origin in self._origins:
            if origin != self._runtime.me:
                self._acknowledge_what_is_ready(origin)

    def enter_epoch(self, opening: Manifest) -> None:
        """Form certificates anew under the new committee, and ask peers to resend their gossip."""
        self._certificates.enter_epoch(opening)
        for seat in self._origins:
            if self._holder(seat).since_height > opening.slot:
                for entry in self._lost.pop(seat, ()):
                    self._discard(entry.batch)
        self._dropped_from.update(self._runtime.contacts)
        self.owed.update(self._runtime.contacts)
        self.begin_signing()

    def repeat_offers(self, peer: int) -> None:
        for entry in (*self._uncommitted(), *self._lost_by(peer)):
            entry.offered_to.discard(peer)
        self.owed.add(peer)

    def repeat_acknowledgements(self, peer: int) -> None:
        for entry in self._uncommitted() if self._runtime.may_vote else ():
            self._runtime.send(peer, self._acknowledgement(entry))

    def due_to(self, peer: int) -> list[Entry]:
        """Return the batches to relay to a peer: our own first, then the origins' interleaved."""
        me, seat = self._runtime.me, self._runtime.peers[peer].seat
        has_acknowledged = self._certificates.has_acknowledged

        def priority(entry: Entry) -> tuple[bool, int]:
            origin = entry.batch.origin
            return origin != me, entry.batch.number - self._committed(origin)

        ripe = (each for each in self._uncommitted() if each.relayed or each.batch.origin == me)
        lacking = [each for each in ripe if not has_acknowledged(seat, each.batch.tip)]
        due = (each for each in lacking + self._lost_by(peer) if peer not in each.offered_to)
        return sorted(due, key=priority)

    def commit(self, manifest: Manifest) -> None:
        moved = new_tips(self._certificates.committed, manifest)
        self._certificates.commit(manifest)
        for tip in moved:
            held = self._entries[tip.origin]
            for number in [number for number in held if number <= tip.number - WINDOW]:
                held[number] = [entry for entry in held[number] if entry.acknowledged]
                if not held[number]:
                    del held[number]
            self._acknowledge_what_is_ready(tip.origin)

    def ask_for_what_was_dropped(self) -> None:
        for peer in sorted(self._dropped_from):
            self._runtime.send(peer, RepeatGossip())
        self._dropped_from.clear()

    def release(self, executed_keys: list[bytes]) -> None:
        """Move the windows past an executed block, and forget the batches that lost to it."""
        for key in executed_keys:
            origin, number = position_of(key)
            self._executed[origin] = number
            self._offers.pop((origin, number), None)
            held = self._entries[origin]
            for passed in [each for each in held if each <= number]:
                for entry in held.pop(passed):
                    if entry.acknowledged:
                        self._retire(entry, won=entry.batch.tip.key == key)
        for origin in sorted({position_of(key)[0] for key in executed_keys}):
            self._acknowledge_what_is_ready(origin)

    def take_displaced(self) -> Batch:
        """Remove an own batch that lost its number. The caller must batch its payload once more."""
        batch = self.displaced.popleft()
        self._discard(batch)
        self._runtime.store.stage(put(MARKS, REBATCHED_MARK + batch.tip.key, True))
        return batch

    def poll(self) -> float | None:
        """Do the acknowledging and relaying that is due, and return when more will be."""
        for origin in sorted(self._throttled):
            self._acknowledge_what_is_ready(origin)
        return earliest(self._mark_relays(), *map(self.throttle.waits_until_ms, self._throttled))

    def _mark_relays(self) -> float | None:
        while self._relays:
            due_ms, entry = self._relays[0]
            if self._certificates.is_open(entry.batch.tip):
                if not self._runtime.has_come(due_ms):
                    return due_ms
                entry.relayed = True
                self.owed.update(self._runtime.peers)
            self._relays.popleft()
        return None

    def _restore(self) -> None:
        for key, value in list(self._runtime.store.scan(ACKNOWLEDGED)):
            if batch := self._runtime.archive.batch(key):
                entry = Entry(batch, msgspec.msgpack.decode(value, type=bytes), acknowledged=True)
                if batch.number <= self._executed[batch.origin]:
                    # The winner's row went when its number was executed.
                    self._retire(entry, won=False)
                    continue
                self._hold(entry)
                self._note_on_disk(entry)

    @property
    def _origins(self) -> range:
        return range(len(self._runtime.committee.holders))

    def _holder(self, origin: int) -> Holder:
        return self._runtime.committee.holders[origin]

    def _lost_by(self, peer: int) -> list[Entry]:
        return self._lost[self._runtime.seat_held_by(peer)]

    def _window_start(self, origin: int) -> int:
        return max(self._executed[origin], self._holder(origin).floor)

    def _capped(self, origin: int, number: int) -> int:
        last_number = self._holder(origin).last_number
        return number if last_number is None else min(number, last_number)

    def _committed(self, origin: int) -> int:
        return self._certificates.committed.tips[origin].number

    def _uncommitted(self) -> Iterator[Entry]:
        for origin in self._origins:
            committed = self._committed(origin)
            yield from (
                e for e in self.acknowledged(origin) if e.on_disk and e.batch.number > committed
            )

    def _is_in_reach(self, peer: int, origin: int, number: int) -> bool:
        """Whether a batch number is near enough to hold. If not, ask the peer to resend it later.

        An unknown seat, or a number that its holder cannot have, may belong to a later epoch. So
        may any number of a seat that a later epoch gives to another key.
        """
        latest = self._runtime.lineage.latest.holders
        is_known = origin in self._origins and latest[origin].floor == self._holder(origin).floor
        if is_known and number <= self._capped(origin, self._committed(origin) + LOOKAHEAD):
            return True
        self._dropped_from.add(peer)
        return False

    def _excuse_relay(self, peer: int, batch: Batch) -> None:
        """Excuse a few offers for each number: a corrupt origin can make honest peers send them."""
        offers = self._offers[batch.origin, batch.number]
        if offers[peer] < MAX_BRANCHES:
            offers[peer] += 1
            self._runtime.note_useful()

    def _check_signature(self, tip: Tip, signature: bytes) -> None:
        key = self._holder(tip.origin).card.verify_key
        is_genuine = self._runtime.crypto.is_signed_by(key, tip.statement, signature)
        require(is_genuine, "a batch with a bad signature")

    def _compare(self, held: Entry, offer: Offer) -> None:
        if held.disputed or held.signature == offer.signature:
            return
        self._check_signature(offer.batch.tip, offer.signature)
        held.disputed = True
        first, second = held.batch.tip, offer.batch.tip
        if first != second:
            self._runtime.accuse(
                first.origin,
                self._certificates.committed.slot + 1,
                (first.statement, held.signature),
                (second.statement, offer.signature),
            )

    def _hold(self, entry: Entry) -> None:
        tip = entry.batch.tip
        self._entries[tip.origin].setdefault(tip.number, []).append(entry)
        if tip.origin != self._runtime.me:
            self._certificates.acknowledge(tip.origin, tip, entry.signature)

    def _offer(self, entry: Entry) -> None:
        entry.offered_to.update(self._runtime.peers)
        self._runtime.broadcast(Offer(entry.batch, entry.signature))

    def _acknowledge_what_is_ready(self, origin: int) -> None:
        self._throttled.discard(origin)
        if not self._runtime.may_vote:
            return
        is_slowed = self.throttle.is_slowed(origin)
        last = self._capped(origin, self._window_start(origin) + (1 if is_slowed else WINDOW))
        for number in range(self._committed(origin) + 1, last + 1):
            for entry in self._entries[origin].get(number, ()):
                if entry.acknowledged or not self._may_acknowledge(entry.batch):
                    continue
                if is_slowed and not self._runtime.has_come(self.throttle.waits_until_ms(origin)):
                    self._throttled.add(origin)
                    return
                self._store(entry)
                self._runtime.store.when_synced(partial(self._announce, entry))

    def _may_acknowledge(self, batch: Batch) -> bool:
        rivals = self._entries[batch.origin][batch.number]
        if any(e.acknowledged and e.batch.incarnation >= batch.incarnation for e in rivals):
            return False
        # A block reaches back only to the committed number, so whatever the next batch names there
        # is never needed. It may name a batch that lost to an earlier incarnation's.
        if batch.number == self._committed(batch.origin) + 1:
            return True
        predecessor = self.find(batch.origin, batch.number - 1, batch.previous)
        return predecessor is not None and predecessor.acknowledged

    def _store(self, entry: Entry) -> None:
        entry.acknowledged, store = True, self._runtime.store
        store.stage((BATCHES, entry.batch.tip.key, entry.batch))
        store.stage(put(ACKNOWLEDGED, entry.batch.tip.key, entry.signature))
        store.when_synced(partial(self._note_on_disk, entry))

    def _note_on_disk(self, entry: Entry) -> None:
        entry.on_disk, tip = True, entry.batch.tip
        self._relays.append((self._runtime.after(RELAY_DELTAS), entry))
        if tip.origin == self._runtime.me:
            self._certificates.acknowledge(tip.origin, tip, entry.signature)

    def _announce(self, entry: Entry) -> None:
        if self._runtime.may_vote and self._certificates.is_open(entry.batch.tip):
            message = self._acknowledgement(entry)
            self._runtime.broadcast(message)
            self._certificates.acknowledge(self._runtime.me, message.tip, message.signature)

    def _acknowledgement(self, entry: Entry) -> Acknowledgement:
        assert self._runtime.may_vote and entry.on_disk
        if entry.acknowledgement is None:
            tip = entry.batch.tip
            entry.acknowledgement = Acknowledgement(tip, self._runtime.crypto.sign(tip.statement))
        return entry.acknowledgement

    def _retire(self, entry: Entry, *, won: bool) -> None:
        """Release an executed number's batch. A loser stays on disk until its origin has it."""
        batch = entry.batch
        if won:
            self._runtime.store.defer(delete(ACKNOWLEDGED, batch.tip.key))
        elif not batch.payload or batch.number <= self._holder(batch.origin).floor:
            self._discard(batch)
        elif batch.origin == self._runtime.me:
            self.displaced.append(batch)
        else:
            lost = self._lost[batch.origin]
            lost.append(entry)
            if (peer := self._runtime.peer_at(batch.origin)) is not None:
                self.owed.add(peer)
            if len(lost) > MAX_LOST_BATCHES:
                self._discard(lost.pop(0).batch)

    def _take_back(self, peer: int, offer: Offer) -> None:
        """Keep one of this validator's own batches, if it has forgotten it."""
        batch = offer.batch
        if batch.number > self._window_start(batch.origin) + LOOKAHEAD:
            self._dropped_from.add(peer)
            return
        if batch.number <= self._holder(batch.origin).floor:
            return
        self._check_signature(batch.tip, offer.signature)
        if batch.payload and self._is_forgotten(batch.tip):
            entry = Entry(batch, offer.signature)
            self._store(entry)
            if batch.number > self._executed[batch.origin]:
                self._hold(entry)
            else:
                self._retire(entry, won=False)
        receipt = Acknowledgement(batch.tip, offer.signature)
        self._runtime.store.when_synced(partial(self._runtime.send, peer, receipt))

    def _is_forgotten(self, tip: Tip) -> bool:
        """Whether this node has no record of an own batch, which would otherwise be lost.

        A batch older than the kept blocks may have committed, so it does not count.
        """
        store, archive = self._runtime.store, self._runtime.archive
        if store.get(BATCHES, tip.key) or store.get(MARKS, REBATCHED_MARK + tip.key):
            return False
        return tip.number > archive.base().number_of(tip.origin)

    def _discard(self, batch: Batch) -> None:
        for table in (ACKNOWLEDGED, BATCHES):
            self._runtime.store.defer(delete(table, batch.tip.key))
