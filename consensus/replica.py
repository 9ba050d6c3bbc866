"""The whole validator, as a state machine with no I/O.

The driver feeds it inputs, each with the time. After a burst of them `Sequencer` takes one `Step`
and carries it out.

    origin ─ pool ─ certificates ─ slot ─ decisions ─ completion ─ (execution) ─ certifier

A slot is open while the validator may sign and knows of no later decision. Nothing after the chain
ever holds up a slot: slow execution only narrows the window for new batches.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from consensus.agreement.early import EarlyMessages, RepeatSlot
from consensus.agreement.journal import Journal
from consensus.agreement.slot import Slot
from consensus.chain.archive import Archive
from consensus.chain.decision import Decision
from consensus.chain.header import MAX_APP_HASH_BYTES, Header
from consensus.chain.staging import Action
from consensus.chain.store import Store
from consensus.gossip.acknowledgements import Acknowledgement, Certificates
from consensus.gossip.origin import Origin
from consensus.gossip.pool import Offer, Pool
from consensus.gossip.relay import PageEnd, PageRead, Relay
from consensus.message import Lane, Message, MisbehaviourError, SlotMessage
from consensus.recovery import Greeting, Nudge, Recovery
from consensus.runtime import Runtime
from consensus.step import Send, Step, Time, earliest
from consensus.sync.completion import Batches, Completion
from consensus.sync.decisions import Announcement, DecisionLog, Decisions
from consensus.sync.headers import Certifier, Headers, HeaderVote
from consensus.sync.serving import Request, Server
from consensus.validators.committee import Committee, Identity
from consensus.validators.crypto import Crypto, Ed25519Crypto
from consensus.wire import decode_journal_entry


@dataclass(frozen=True)
class Settings:
    fast_path: bool = True
    empty_batch_interval_ms: int | None = None


@dataclass(frozen=True)
class ReplicaStatus:
    slot: int
    awake: bool
    waiting_for: str
    recovering: bool
    network_height: int  # of the highest certified decision seen
    pruned_away: bool  # the peers no longer hold the next block that this validator lacks


class Replica:
    def __init__(
        self,
        committee: Committee,
        identity: Identity,
        store: Store,
        journal: Store,
        settings: Settings,
        now: Time,
        *,
        recover: bool = False,
        crypto: Crypto | None = None,
    ) -> None:
        """Go on from whatever the store and the journal hold. Empty ones are a first start."""
        crypto = crypto or Ed25519Crypto(committee, identity)
        self._runtime = runtime = Runtime(committee, identity.index, crypto, store, journal, now)
        self._settings = settings
        self._recovery = Recovery(runtime, recover=recover)
        self._decisions = DecisionLog(runtime)
        self._certifier = Certifier(runtime)
        self._certificates = Certificates(runtime, runtime.archive.manifest(self._decisions.height))
        executed = runtime.archive.manifest(max(0, self._certifier.executed_height))
        self._pool = Pool(runtime, self._certificates, executed)
        self._origin = Origin(
            runtime,
            self._pool,
            self._certificates,
            self._recovery.standing.incarnation,
            settings.empty_batch_interval_ms,
        )
        self._completion = Completion(runtime, self._pool, self._decisions.height)
        self._server = Server(runtime, self._pool, self._certifier)
        self._relay = Relay(runtime, self._pool)
        self._journal = Journal(runtime.journal)
        self._restore_journal()
        self._early = EarlyMessages(runtime)
        self._slot: Slot | None = None
        self._repeated_to: set[int] = set()  # the peers that asked, in this slot
        self._shown_fork: set[int] = set()  # the peers, on their present connections
        self._advance()

    # Inputs

    def receive(self, now: Time, peer: int, message: Message) -> None:
        if self._begin(now) and self._can_matter(peer, message):
            self._handle(peer, message)
            self._advance()

    def tick(self, now: Time) -> None:
        """Fire the timers that `now.read_ms` has reached."""
        if self._begin(now):
            if self._slot:
                self._slot.tick()
            self._advance()

    def link_up(self, now: Time, peer: int, lane: Lane) -> None:
        """A new connection. Whatever was sent on the last one may have been lost."""
        if not self._begin(now):
            self._shown_fork.discard(peer)
            return
        self._forget_connection(peer, lane)
        self._runtime.peers[peer].lanes.add(lane)
        if lane is Lane.BULK:
            self._pool.repeat_offers(peer)
        else:
            self._greet(peer)
            self._pool.repeat_acknowledgements(peer)
            self._repeat_slot(peer)
            self._certifier.repeat_signatures(peer)

    def link_down(self, now: Time, peer: int, lane: Lane) -> None:
        if self._begin(now):
            self._forget_connection(peer, lane)
            self._advance()

    def submit(self, now: Time, payload: bytes) -> None:
        """Make a batch. Only while `can_submit`."""
        self._begin(now)
        self._origin.submit(payload)
        self._advance()

    def executed(self, now: Time, header: Header) -> None:
        """Take the header of height `executed_height + 1`, or of an earlier one in a replay."""
        if not self._begin(now):
            return
        height, expected = header.height, self.executed_height + 1
        if height > min(expected, self.executable_height):
            raise ValueError(f"height {height} cannot be executed yet")
        if len(header.app_hash) > MAX_APP_HASH_BYTES:
            raise ValueError(f"the app hash of height {height} is over {MAX_APP_HASH_BYTES} bytes")
        self._certifier.executed(header)
        if height == expected:
            self._pool.release(self._runtime.archive.batch_keys(height) or [])
        if height == self._decisions.network_height:
            self._pool.ask_for_what_was_dropped()
        self._advance()

    def count_results(self, now: Time, origin: int, succeeded: int, failed: int) -> None:
        """Say how the transactions of a batch fared, before its block's header is `executed`."""
        self._begin(now)
        self._pool.throttle.count(origin, succeeded, failed)

    def resume(self, now: Time, actions: Iterable[Action]) -> None:
        """Go on with what waited for a sync, a lookup or a message to leave."""
        self._begin(now)
        for action in actions:
            action()
        self._advance()

    def store_synced(self) -> None:
        """An action for `resume`: the last step's `writes` are on disk."""
        self._runtime.store.synced()

    def journal_synced(self) -> None:
        self._runtime.journal.synced()

    # Outputs

    def take_step(self, now: Time) -> Step:
        if not self._begin(now):
            return self._show_fork(self._runtime.take_step(None))
        deadline_ms = earliest(
            self._slot.deadline_ms if self._slot else None,
            self._origin.poll(),
            self._pool.poll(),
            self._decisions.poll(),
            self._completion.poll(),
            self._certifier.poll(),
            self._recovery.poll(self._decisions.network_height),
            self._server.poll(),
            self._relay.poll(),
        )
        return self._runtime.take_step(deadline_ms)

    @property
    def decided_height(self) -> int:
        return self._decisions.height

    @property
    def archive(self) -> Archive:
        """With what is not on disk yet."""
        return self._runtime.archive

    @property
    def is_synced(self) -> bool:
        return self._runtime.store.is_synced

    @property
    def has_halted(self) -> bool:
        return self._runtime.halted is not None

    def slowed_origins(self, now: Time) -> list[int]:
        self._begin(now)
        return list(filter(self._pool.throttle.is_slowed, range(self._runtime.thresholds.n)))

    @property
    def network_height(self) -> int:
        return self._decisions.network_height

    @property
    def complete_height(self) -> int:
        return self._completion.complete_height

    @property
    def executable_height(self) -> int:
        """The last complete block, unless too many headers before it still lack certificates."""
        return min(self.complete_height, self._certifier.last_executable_height)

    @property
    def executed_height(self) -> int:
        """After a restart this falls back to the last height whose header is certified."""
        return self._certifier.executed_height

    @property
    def is_awake(self) -> bool:
        return self._slot.buffers.awake if self._slot else len(self._journal) > 0

    @property
    def is_slot_closing(self) -> bool:
        return self._slot is not None and self._slot.is_closing

    @property
    def can_submit(self) -> bool:
        return self._origin.can_submit

    @property
    def own_undecided(self) -> int:
        return self._origin.undecided

    def own_pending(self) -> list[bytes]:
        """The payloads of this validator's batches that are not executed yet."""
        return self._origin.pending()

    def status(self) -> ReplicaStatus:
        return ReplicaStatus(
            slot=self._decisions.height + 1,
            awake=self.is_awake,
            waiting_for=self._waiting_for(),
            recovering=self._recovery.is_recovering,
            network_height=self._decisions.network_height,
            pruned_away=self._is_pruned_away(),
        )

    # Messages

    def _begin(self, now: Time) -> bool:
        self._runtime.now = now
        return self._runtime.halted is None

    def _can_matter(self, peer: int, message: Message) -> bool:
        is_late = isinstance(message, SlotMessage) and message.slot <= self._decisions.height
        return not (is_late or self._runtime.is_muted(peer))

    def _handle(self, peer: int, message: Message) -> None:
        try:
            self._dispatch(peer, message)
        except MisbehaviourError as error:
            self._runtime.blame(peer, str(error))

    def _dispatch(self, peer: int, message: Message) -> None:
        match message:
            case SlotMessage():
                if self._slot and message.slot == self._slot.number:
                    self._slot.receive(peer, message)
                else:
                    self._early.hold(peer, message)
            case Acknowledgement():
                self._pool.receive_acknowledgement(peer, message)
            case Announcement():
                self._learn(peer, message.decision)
            case HeaderVote():
                self._certifier.receive_signature(peer, message)
            case Offer():
                self._receive_offer(peer, message)
            case PageEnd() | PageRead():
                self._relay.receive(peer, message)
            case Decisions():
                self._decisions.receive(peer, message)
            case Batches():
                self._completion.receive(peer, message)
            case Headers():
                self._certifier.receive(peer, message)
            case Greeting():
                self._receive_greeting(peer, message)
            case Nudge():
                self._origin.nudge()
            case RepeatSlot():
                if message.slot == self._decisions.height + 1 and peer not in self._repeated_to:
                    self._repeated_to.add(peer)
                    self._repeat_slot(peer)
            case _ if isinstance(message, Request):
                self._server.receive(peer, message)

    def _receive_offer(self, peer: int, offer: Offer) -> None:
        if offer.batch.origin == self._runtime.me:
            proof = Acknowledgement(offer.batch.tip, offer.signature)
            self._recovery.check_batch(proof, self._origin.last)
        if not (self._runtime.halted or self._completion.offer(offer.batch)):
            self._pool.receive_offer(peer, offer)

    def _greet(self, peer: int) -> None:
        held = self._pool.acknowledged(peer)
        last = max(held, key=lambda e: (e.batch.incarnation, e.batch.number), default=None)
        proof = Acknowledgement(last.batch.tip, last.signature) if last else None
        first_height, recovering = self._runtime.archive.first_height, self._recovery.is_recovering
        self._runtime.send(peer, Greeting(first_height, self._decisions.last, proof, recovering))

    def _receive_greeting(self, peer: int, greeting: Greeting) -> None:
        self._runtime.peers[peer].first_height = greeting.first_height
        if greeting.decision:
            self._learn(peer, greeting.decision)
        if greeting.your_batch:
            self._recovery.check_batch(greeting.your_batch, self._origin.last)
        if not greeting.recovering:
            self._recovery.greeted(peer, self._decisions.network_height)

    def _repeat_slot(self, peer: int) -> None:
        if self._slot:
            for message in self._journal.said():
                self._runtime.send(peer, message)

    def _show_fork(self, step: Step) -> Step:
        for peer in sorted(self._runtime.peers.keys() - self._shown_fork):
            self._shown_fork.add(peer)
            fork = step.halt.fork if step.halt else ()
            step.sends += [Send(peer, Announcement(decision)) for decision in fork]
        return step

    def _forget_connection(self, peer: int, lane: Lane) -> None:
        state = self._runtime.peers[peer]
        state.lanes.discard(lane)
        if lane is Lane.BULK:
            for part in (self._decisions, self._completion, self._certifier):
                part.fetcher.reset(peer)
            self._relay.reset(peer)
        else:
            state.height = 0
            self._early.forget(peer)
            self._repeated_to.discard(peer)

    # Slots

    def _restore_journal(self) -> None:
        self._journal.restore(decode_journal_entry)
        open_slot = self._decisions.height + 1
        for message in self._journal:
            self._recovery.check_journal(message.slot, open_slot)
        if not self._runtime.halted:
            self._journal.forget(lambda message: message.slot != open_slot)

    def _learn(self, peer: int, decision: Decision) -> None:
        if self._decisions.learn(peer, decision):
            self._check_own_data(decision)

    def _check_own_data(self, decision: Decision) -> None:
        last_slot_signed = self._decisions.height + (1 if self._journal else 0)
        self._recovery.check_decision(decision, last_slot_signed, self._origin.last)

    def _advance(self) -> None:
        """Follow an input through, over as many slots as it decides."""
        while not self._runtime.halted:
            if decision := self._decisions.take_next():
                self._decide(decision)
                continue
            self._begin_signing()
            self._origin.make_due_batches()
            self._open_slot()
            if not (self._slot and (decision := self._slot.advance())):
                return
            self._decide(decision)

    def _begin_signing(self) -> None:
        runtime = self._runtime
        if runtime.may_sign or self._decisions.is_behind:
            return
        was_recovering = self._recovery.is_recovering
        if self._recovery.permits_signing(self._decisions.height + 1):
            runtime.may_sign = True
            for peer in runtime.peers if was_recovering else ():
                self._greet(peer)
            self._origin.begin_incarnation(self._recovery.standing.incarnation)
            self._pool.begin_signing()
            self._certifier.begin_signing()

    def _open_slot(self) -> None:
        runtime = self._runtime
        if self._slot or not runtime.may_sign or self._decisions.is_behind:
            return
        fast_path = self._settings.fast_path
        self._slot = Slot(runtime, self._journal, self._certificates, fast_path=fast_path)
        now = runtime.now  # what was held is as good as unread
        runtime.now = now._replace(read_ms=self._early.since_ms(self._slot.number))
        for peer, message in self._early.release(self._slot.number):
            self._handle(peer, message)
        runtime.now = now

    def _decide(self, decision: Decision) -> None:
        self._check_own_data(decision)
        if self._runtime.halted or not self._decisions.append(decision):
            return
        if self._slot:
            self._runtime.step.slots.append(self._slot.report(decision.path))
        self._slot = None
        self._repeated_to.clear()
        self._journal.forget(lambda _: True)
        self._origin.commit(decision.manifest)
        self._completion.add(decision.manifest)
        self._pool.commit(decision.manifest)
        if not self._decisions.is_behind:
            self._pool.ask_for_what_was_dropped()

    # Status

    def _waiting_for(self) -> str:
        recovery, decisions = self._recovery, self._decisions
        if self._runtime.halted:
            return "the operator"
        if decisions.is_behind:
            return f"the decisions up to block {decisions.network_height}"
        if missing := recovery.greetings_missing:
            return f"{missing} more of its peers to connect"
        if self._slot is None:
            return f"slot {recovery.resume_slot}, where its recovery ends"
        if self.complete_height < decisions.height and not self._slot.buffers.awake:
            return f"the batches of block {self.complete_height + 1}"
        if self.executable_height < self.complete_height and not self._slot.buffers.awake:
            return "other validators to sign the headers that it has executed"
        return self._slot.waiting_for()

    def _is_pruned_away(self) -> bool:
        runtime, needed = self._runtime, self.complete_height + 1
        peers = [runtime.peers[peer] for peer in runtime.connected(Lane.BULK)]
        pruned = sum(peer.first_height > needed for peer in peers)
        is_offered = any(peer.first_height <= needed <= peer.height for peer in peers)
        is_lacking = needed <= self._decisions.network_height
        return is_lacking and pruned >= runtime.thresholds.one_honest and not is_offered
