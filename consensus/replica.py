"""The whole validator, as a state machine with no I/O.

The driver gives it inputs, each with the current time. After a burst of inputs, `Sequencer` takes
one `Step` and carries it out. A batch passes through the replica's parts in this order:

    origin ─ pool ─ certificates ─ slot ─ decisions ─ completion ─ (execution) ─ certifier

A slot is open while the node is a member, may sign and knows of no later decision. The parts after
`decisions` never hold up a slot: slow execution only narrows the window for new batches.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from consensus.agreement.early import EarlyMessages, RepeatSlot
from consensus.agreement.journal import Journal
from consensus.agreement.slot import Slot
from consensus.chain.archive import Archive
from consensus.chain.decision import Decision
from consensus.chain.header import MAX_APP_HASH_BYTES, Header
from consensus.chain.lineage import EpochProof, Lineage
from consensus.chain.manifest import Manifest, as_parent
from consensus.chain.staging import Action
from consensus.chain.store import Store
from consensus.chain.terms import Terms
from consensus.epochs.changes import Changes, PendingChange
from consensus.epochs.contacts import Contacts, Departure, Role
from consensus.epochs.messages import ChangeMessage
from consensus.gossip.acknowledgements import Acknowledgement, Certificates
from consensus.gossip.origin import Origin
from consensus.gossip.pool import Offer, Pool, RepeatGossip, Rival
from consensus.gossip.relay import PageEnd, PageRead, Relay
from consensus.greetings import Greeter
from consensus.limits import LATEST_PROTOCOL
from consensus.message import Lane, Message, MisbehaviourError, SlotMessage
from consensus.recovery import Greeting, Nudge, Recovery
from consensus.runtime import Contact, Runtime
from consensus.status import (
    ReplicaStatus,
    consensus_waits_for,
    describe_dispute,
    is_pruned_away,
    slot_waits_for,
)
from consensus.step import Step, Time, earliest
from consensus.sync.completion import Batches, Completion
from consensus.sync.decisions import Announcement, DecisionLog, Decisions
from consensus.sync.headers import Certifier, Headers, HeaderVote
from consensus.sync.proofs import ProofLog, Proofs, Succession, restore_proofs
from consensus.sync.serving import Request, Server
from consensus.sync.splits import CertifiedHeaders
from consensus.validators.committee import Committee, Identity, Versions
from consensus.validators.crypto import Crypto, Ed25519Crypto
from consensus.wire import decode_journal_entry


@dataclass(frozen=True)
class Settings:
    fast_path: bool = True
    empty_batch_interval_ms: int | None = None
    #: The node approves, and is ready for, no terms that ask for more than this.
    can_run: Versions = Versions(LATEST_PROTOCOL)  # noqa: RUF009 (it is frozen)


class Replica:
    """One validator's consensus. Its public members are grouped below by who uses them.

    A method that takes `now` is an input. It sends and stores nothing itself, so the caller must
    call `Sequencer.step_soon` afterwards. Only `slowed_origins` takes the time just to read.
    """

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
        """Resume from what the store and the journal hold. If both are empty, start a new chain.

        `committee` is always that of the genesis, whatever epoch the chain has reached.
        """
        crypto = crypto or Ed25519Crypto(committee, identity)
        self._runtime = runtime = Runtime(committee, identity, crypto, store, journal, now)
        self._settings = settings
        restore_proofs(runtime)
        self._decisions = decisions = DecisionLog(runtime)
        runtime.enter(runtime.lineage.at(decisions.height + 1))
        self._proofs = ProofLog(runtime, decisions)
        self._recovery = recovery = Recovery(runtime, recover=recover)
        self._certifier = certifier = Certifier(runtime)
        self._certificates = Certificates(runtime, runtime.archive.parent_of(decisions.height + 1))
        archive = runtime.archive
        executed = archive.manifest(max(archive.genesis_height, certifier.executed_height))
        self._pool = pool = Pool(runtime, self._certificates, executed)
        incarnation, interval_ms = recovery.standing.incarnation, settings.empty_batch_interval_ms
        self._origin = Origin(runtime, pool, self._certificates, incarnation, interval_ms)
        self._completion = Completion(runtime, pool, decisions.height)
        self._changes = Changes(
            runtime, self._certificates, self._origin, decisions, certifier, settings.can_run
        )
        self._departure = Departure(runtime, pool, certifier)
        self._contacts = Contacts(runtime, self._certificates, certifier)
        self._server = Server(runtime, pool, certifier, self._changes.repeat)
        self._relay = Relay(runtime, pool)
        self._journal = Journal(runtime.journal)
        self._greeter = Greeter(
            runtime, recovery, decisions, pool, self._origin, certifier, self._journal
        )
        self._restore_journal()
        recovery.check_readiness(is_kept=self._changes.was_ready)
        self._early = EarlyMessages(runtime)
        self._slot: Slot | None = None
        self._was_strained = False  # whether the last slot was strained
        self._update_contacts()
        self._advance()

    # For the sequencer: steps, timers and syncs

    def take_step(self, now: Time) -> Step:
        """Return all that the inputs since the last step have produced, and the next deadline."""
        is_running = self._begin(now)
        stuck_ms = self._contacts.poll()
        if is_running and (self._changes.is_busy or self._contacts.are_stale):
            self._changes.advance()
            self._update_contacts()
            self._advance()
        if halt := self._runtime.halted:
            return self._greeter.show_cause(self._runtime.take_step(None), halt)
        assert self._certifier.settled_height <= self.executed_height <= self.complete_height
        assert self.complete_height <= self.decided_height <= self.network_height
        deadline_ms = earliest(
            stuck_ms,
            self._slot.deadline_ms if self._slot else None,
            self._origin.poll(),
            self._pool.poll(),
            self._changes.deadline_ms,
            self._proofs.poll(),
            self._decisions.poll(),
            self._completion.poll(),
            self._certifier.poll(),
            self._certifier.poll_store(is_slot_awake=self.is_awake),
            self._recovery.poll(self._decisions.network_height),
            self._server.poll(),
            self._relay.poll(),
        )
        return self._runtime.take_step(deadline_ms)

    def tick(self, now: Time) -> None:
        """Fire the timers that `now.read_ms` has reached."""
        if self._begin(now):
            if self._slot:
                self._slot.tick()
            self._advance()

    def resume(self, now: Time, actions: Iterable[Action]) -> None:
        """Run the actions that waited for a sync, a lookup, or a message to be sent."""
        self._begin(now)
        for action in actions:
            action()
        self._advance()

    def store_synced(self) -> None:
        """Record that the last `Step.writes` are on disk. Pass this to `resume` as an action."""
        self._runtime.store.synced()

    def journal_synced(self) -> None:
        """Record that the last `Step.journal` is on disk."""
        self._runtime.journal.synced()

    # For the links: peers and their messages

    @property
    def contacts(self) -> Mapping[int, Contact]:
        """The peers to link with, by peer number. Each change gives a new object."""
        return self._runtime.contacts

    def link_up(self, now: Time, peer: int, lane: Lane) -> None:
        """Take a new connection, and resend what may have been lost on the one before."""
        if not self._begin(now):
            self._greeter.forget(peer)
            return
        self._forget_connection(peer, lane)
        self._runtime.peers[peer].lanes.add(lane)
        if lane is Lane.BULK:
            self._pool.repeat_offers(peer)
            self._certifier.splits.show(peer)
            self._changes.link_up(self._runtime.peers[peer].verify_key)
        else:
            self._proofs.show(peer)
            self._greeter.repeat_all(peer, is_slot_open=self._slot is not None)

    def link_down(self, now: Time, peer: int, lane: Lane) -> None:
        """Forget what the peer has shown on a connection that has ended."""
        if self._begin(now):
            self._forget_connection(peer, lane)
            self._advance()

    def receive(self, now: Time, peer: int, message: Message) -> bool:
        """Handle a message, and return False if the time that it took was wasted.

        A message is a waste unless its handler calls `Runtime.note_useful`. A node that is catching
        up or has halted cannot tell, and runs no timer that a flood could upset.
        """
        self._runtime.was_useful = self._decisions.is_behind or self.has_halted
        if self._begin(now) and self._can_matter(peer, message):
            certified = self._certificates.count
            self._handle(peer, message)
            # Most messages are acknowledgements, and few of those complete a certificate.
            if not isinstance(message, Acknowledgement) or self._certificates.count > certified:
                self._advance()
        return self._runtime.was_useful

    # For the batcher: this validator's own batches

    @property
    def can_submit(self) -> bool:
        """Whether this validator may sign, and its window has room for another batch."""
        return self._origin.can_submit

    def submit(self, now: Time, payload: bytes) -> None:
        """Make a batch of this payload. Raises ValueError unless `can_submit`."""
        self._begin(now)
        self._origin.submit(payload)
        self._advance()

    def own_pending(self) -> list[bytes]:
        """Return the payloads of this validator's batches that are not executed yet."""
        return self._origin.pending()

    @property
    def own_undecided(self) -> int:
        """The number of this validator's batches that are in no decided block yet."""
        return self._origin.undecided

    @property
    def is_awake(self) -> bool:
        """Whether a slot is under way: this validator has sent its buffer for the next block."""
        return self._slot.buffers.awake if self._slot else len(self._journal) > 0

    @property
    def is_slot_closing(self) -> bool:
        """Whether the open slot will probably be decided before a new batch is certified."""
        return self._slot is not None and self._slot.is_closing

    @property
    def is_strained(self) -> bool:
        """Whether a slot is under way, and its votes or the last slot's have been slow."""
        slot = self._slot
        if slot is None or not (slot.buffers.awake or slot.buffers.is_due):
            return False
        return self._was_strained or slot.fast_path.is_strained

    # For the dispatcher: executing decided blocks

    @property
    def executable_height(self) -> int:
        """The last block that may be executed now.

        It is `complete_height`, unless this node is stalled or too many headers lack certificates.
        """
        return min(self.complete_height, self._certifier.last_executable_height)

    @property
    def executed_height(self) -> int:
        """The last height given to `executed`. A restart lowers it to the settled height."""
        return self._certifier.executed_height

    def count_results(self, now: Time, origin: int, succeeded: int, failed: int) -> None:
        """Count a batch's successes and failures. Call this before its block is `executed`."""
        self._begin(now)
        self._pool.throttle.count(origin, succeeded, failed)

    def executed(self, now: Time, header: Header) -> None:
        """Take the header of height `executed_height + 1`, or of an earlier one in a replay."""
        if not self._begin(now):
            return
        height, expected = header.height, self.executed_height + 1
        if height > min(expected, self.complete_height):  # a stall may have begun meanwhile
            raise ValueError(f"height {height} cannot be executed yet")
        if len(header.app_hash) > MAX_APP_HASH_BYTES:
            raise ValueError(f"the app hash of height {height} is over {MAX_APP_HASH_BYTES} bytes")
        self._certifier.executed(header)
        if height == expected:
            self._pool.release(self._runtime.archive.batch_keys(height) or [])
        if height == self._decisions.network_height:
            self._pool.ask_for_what_was_dropped()
        self._advance()

    # For the operator: changes of validators, and upgrades

    def approve(self, now: Time, terms: Terms, entropy: bytes) -> None:
        """Approve the terms, or raise TermsError. `entropy` is 32 secret bytes for the deal."""
        self._begin(now)
        self._changes.approve(terms, entropy)

    def withdraw(self, now: Time, terms_digest: bytes) -> None:
        """Withdraw this validator's approval of the terms, or raise TermsError."""
        self._begin(now)
        self._changes.withdraw(terms_digest)

    def when_synced(self, action: Action) -> None:
        """Run the action once everything written so far, such as an approval, is on disk."""
        self._runtime.store.when_synced(action)

    def pending_changes(self) -> list[PendingChange]:
        """Return each change that this node knows to be under way, and what it waits for."""
        return self._changes.pending()

    def learn_epoch(self, now: Time, proof: EpochProof) -> None:
        """Take an epoch's proof that came from elsewhere than a peer. Raises InvalidBlockError."""
        if self._begin(now) and self._proofs.learn(proof):
            self._advance()

    # For anyone: the chain, and this node's state

    @property
    def archive(self) -> Archive:
        """The stored chain, including writes that are not on disk yet."""
        return self._runtime.archive

    @property
    def decided_height(self) -> int:
        """The last block whose decision this node holds, with all those before it."""
        return self._decisions.height

    @property
    def complete_height(self) -> int:
        """The last block whose batches are all on disk, with those of all blocks before it."""
        return self._completion.complete_height

    @property
    def network_height(self) -> int:
        """The highest block that this node knows to be decided."""
        return self._decisions.network_height

    @property
    def lineage(self) -> Lineage:
        """The committees of all known epochs, which may run ahead of `decided_height`."""
        return self._runtime.lineage

    @property
    def committee(self) -> Committee:
        """The committee of the next block."""
        return self._runtime.committee

    @property
    def seat(self) -> int | None:
        """This node's index in `committee`, or None if it is not a member."""
        return self._runtime.me if self._runtime.is_member else None

    @property
    def role(self) -> Role:
        """Whether this node is a candidate, a member, departing or retired."""
        return self._departure.role()

    @property
    def has_coin_share(self) -> bool:
        """Whether this node holds a share of the present epoch's common coin."""
        return self._runtime.has_coin_share

    @property
    def has_halted(self) -> bool:
        """Whether the replica has stopped for good. `Step.halt` gives the reason."""
        return self._runtime.halted is not None

    @property
    def is_stalled(self) -> bool:
        """Whether t_s+1 validators dispute a header that this node has executed."""
        dispute = self._certifier.dispute
        return dispute is not None and dispute.stalls

    def slowed_origins(self, now: Time) -> list[int]:
        """Return the seats whose batches this node slows because their transactions mostly fail."""
        self._begin(now)
        return list(filter(self._pool.throttle.is_slowed, self._runtime.committee.seats))

    def status(self) -> ReplicaStatus:
        """Describe this node's progress, and what it is waiting for, to its operator."""
        runtime, decisions, complete = self._runtime, self._decisions, self.complete_height
        iteration = self._slot.agreement.iteration if self._slot else 0
        return ReplicaStatus(
            slot=decisions.height + 1,
            awake=self.is_awake,
            waiting_for=consensus_waits_for(runtime, decisions, self._recovery)
            or slot_waits_for(self._slot, decisions.height, complete, self.executable_height),
            recovering=self._recovery.is_recovering,
            network_height=decisions.network_height,
            pruned_away=is_pruned_away(runtime, complete + 1, decisions.network_height),
            settled_height=self._certifier.settled_height,
            dispute=describe_dispute(runtime, self._certifier.dispute),
            round=runtime.committee.round_of(max(1, iteration)),
        )

    # Messages

    def _begin(self, now: Time) -> bool:
        self._runtime.now = now
        return self._runtime.halted is None

    def _can_matter(self, peer: int, message: Message) -> bool:
        is_late = isinstance(message, SlotMessage) and message.slot <= self._decisions.height
        is_early = self._proofs.is_early(peer) and not isinstance(message, Succession | Proofs)
        return not (is_late or is_early or self._runtime.is_muted(peer))

    def _handle(self, peer: int, message: Message) -> None:
        try:
            self._dispatch(peer, message)
        except MisbehaviourError as error:
            self._runtime.blame(peer, str(error))

    def _dispatch(self, peer: int, message: Message) -> None:
        match message:
            case SlotMessage():
                if not (self._slot and message.slot == self._slot.number):
                    self._early.hold(peer, message)
                elif (seat := self._runtime.peers[peer].seat) is not None:
                    self._slot.receive(seat, message)
            case Acknowledgement():
                self._pool.receive_acknowledgement(peer, message)
            case Announcement():
                self._greeter.learn(peer, message.decision)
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
            case CertifiedHeaders():
                self._certifier.splits.receive(message)
            case Greeting():
                self._greeter.receive(peer, message)
            case Nudge() if self._changes.is_or_may_be_member(self._runtime.peers[peer].verify_key):
                self._origin.nudge()
            case RepeatSlot() if self._slot and message.slot == self._slot.number:
                self._greeter.answer(peer, message)
            case Rival():
                self._pool.receive_rival(message)
            case Succession():
                self._receive_succession(peer, message.proof)
            case Proofs():
                self._proofs.receive(peer, message)
            case ChangeMessage():
                self._changes.receive(self._runtime.peers[peer].verify_key, message)
            case _ if isinstance(message, Request):
                self._server.receive(peer, message)

    def _receive_offer(self, peer: int, offer: Offer) -> None:
        if offer.batch.origin == self._runtime.me:
            self._recovery.check_batch(offer.batch.tip, offer.signature, self._origin.last)
        if not (self._runtime.halted or self._completion.offer(offer.batch)):
            self._pool.receive_offer(peer, offer)

    def _receive_succession(self, peer: int, proof: EpochProof) -> None:
        if self._proofs.receive_succession(peer, proof):
            self._greeter.repeat_all(peer, is_slot_open=self._slot is not None)
            self._server.receive(peer, RepeatGossip())

    def _forget_connection(self, peer: int, lane: Lane) -> None:
        state = self._runtime.peers[peer]
        state.lanes.discard(lane)
        if lane is Lane.BULK:
            for part in (self._decisions, self._completion, self._certifier, self._proofs):
                part.fetcher.reset(peer)
            self._relay.reset(peer)
        else:
            state.height = state.epoch = 0
            self._early.forget(peer)
            self._greeter.forget(peer)

    # Slots

    def _restore_journal(self) -> None:
        self._journal.restore(decode_journal_entry)
        open_slot = self._decisions.height + 1
        for message in self._journal:
            self._recovery.check_journal(message.slot, open_slot)
        if not self._runtime.halted:
            self._journal.forget(lambda message: message.slot != open_slot)

    def _advance(self) -> None:
        """Apply every rule that an input has made due, over as many slots as it decides."""
        while not self._runtime.halted:
            if decision := self._decisions.take_next():
                self._decide(decision)
                continue
            if (decision := self._decisions.unexplained) and self._explain(decision):
                continue
            self._begin_signing()
            self._origin.make_due_batches()
            self._open_slot()
            if not (self._slot and (decision := self._slot.advance())):
                return
            if not self._decisions.keep(decision):
                return

    def _begin_signing(self) -> None:
        runtime = self._runtime
        if runtime.may_sign or self._decisions.is_behind:
            return
        was_recovering = self._recovery.is_recovering
        if self._recovery.permits_signing(self._decisions.height + 1):
            runtime.may_sign = True
            for peer in runtime.peers if was_recovering else ():
                self._greeter.greet(peer)
            self._origin.begin_incarnation(self._recovery.standing.incarnation)
            self._pool.begin_signing()
            self._certifier.begin_signing()

    def _open_slot(self) -> None:
        runtime = self._runtime
        if self._slot or not runtime.may_vote or self._decisions.is_behind:
            return
        fast_path = self._settings.fast_path
        self._slot = Slot(runtime, self._journal, self._certificates, fast_path=fast_path)
        assert self._slot.number == self._decisions.height + 1
        now = runtime.now
        for since_ms, peer, message in self._early.release(self._slot.number):
            runtime.now = now._replace(read_ms=since_ms)  # a held message counts as unread
            self._handle(peer, message)
        runtime.now = now

    def _decide(self, decision: Decision) -> None:
        self._greeter.check_own_data(decision)
        if self._runtime.halted or not self._decisions.append(decision):
            return
        if self._slot:
            self._runtime.step.slots.append(self._slot.report(decision.path))
            self._was_strained = self._slot.fast_path.is_strained
        self._slot = None
        self._journal.forget(lambda _: True)
        self._origin.commit(decision.manifest)
        self._completion.add(decision.manifest)
        self._pool.commit(decision.manifest)
        if decision.manifest.change:
            self._enter_epoch(decision.manifest)
        self._changes.drop_ended()
        if not self._decisions.is_behind:
            self._pool.ask_for_what_was_dropped()

    # Epochs

    def _explain(self, decision: Decision) -> bool:
        """Prove the epoch that a decision begins, if this node holds the change's charter."""
        charter = self._changes.charter(decision.manifest.tips[-1].digest)
        return charter is not None and self._proofs.learn(EpochProof(decision, charter))

    def _enter_epoch(self, last: Manifest) -> None:
        runtime = self._runtime
        runtime.enter(runtime.lineage.at(last.slot + 1))
        assert last.change and last.change.digest == runtime.committee.change_id
        self._update_contacts()
        self._recovery.enter_epoch(self._decisions.network_height)
        self._recovery.check_readiness(is_kept=self._changes.was_ready)
        self._pool.enter_epoch(as_parent(last, runtime.committee))
        self._origin.enter_epoch()
        self._changes.enter_epoch()

    def _update_contacts(self) -> None:
        self._contacts.update(self._changes.backed_terms())
