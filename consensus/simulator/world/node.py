"""A simulated node: a replica, its disk, a queue of payloads and a toy application.

The application's state is a hash of all that it has executed. Like the disk, it survives a crash.
"""

from collections import deque
from collections.abc import Mapping
from hashlib import sha256

from consensus.chain.archive import Archive
from consensus.chain.decision import CommittedBlock
from consensus.chain.evidence import Evidence
from consensus.chain.header import Header
from consensus.chain.manifest import Manifest, as_parent
from consensus.chain.store import HEADERS, MARKS, height_key, proof_key, put
from consensus.message import Message
from consensus.replica import Replica, Settings
from consensus.runtime import Contact
from consensus.simulator.world.memory import MemoryStore
from consensus.step import Fault, Halt, SlotReport, Step, Time
from consensus.validators.committee import Committee, Identity
from consensus.validators.crypto import Crypto


class Node:
    def __init__(
        self,
        committee: Committee,
        identity: Identity,
        settings: Settings,
        crypto: Crypto,
        validator: int,
    ) -> None:
        self.committee = committee
        self.identity = identity
        self.validator = validator  # the place of the first node with this key
        self.settings = settings
        self.crypto = crypto
        self.store = MemoryStore()
        self.replica: Replica | None = None  # None while the node is down
        self.contacts: Mapping[int, Contact] = {}  # as the network last saw them
        self.peer_keys: dict[int, bytes] = {}  # of all its contacts since it last started
        self.mempool: deque[bytes] = deque()
        self.is_executing = True
        self.clock_offset_ms = 0  # of its wall clock
        self.headers: dict[int, Header] = {}
        self.pruned: dict[int, CommittedBlock] = {}  # kept only for the checks
        # These record what the node has done, across restarts.
        self.lives = 0
        self.joins = 0
        self.has_retired = False
        self.syncs = 0
        self.sent: list[Message] = []
        self.accepted: list[bytes] = []
        self.slots: list[SlotReport] = []
        self.evidence: list[Evidence] = []
        self.faults: list[Fault] = []
        self.halt: Halt | None = None

    @property
    def archive(self) -> Archive:
        return Archive(self.committee, self.store)

    def start(self, now: Time, *, recover: bool) -> Replica:
        self.halt, self.peer_keys = None, {}
        self.lives += 1
        self.replica = Replica(
            self.committee,
            self.identity,
            self.store,
            self.store,
            self.settings,
            now,
            recover=recover,
            crypto=self.crypto,
        )
        self.note_contacts()
        return self.replica

    def note_contacts(self) -> None:
        self.contacts = self.replica.contacts if self.replica else {}
        self.peer_keys |= {peer: each.card.verify_key for peer, each in self.contacts.items()}

    def contact(self, other: "Node") -> tuple[int, Contact] | None:
        key = other.identity.verify_key
        return next((e for e in self.contacts.items() if e[1].card.verify_key == key), None)

    def wipe(self) -> None:
        self.store, self.headers, self.pruned = MemoryStore(), {}, {}

    def prune(self, before_height: int) -> None:
        archive = self.archive
        blocks = map(archive.block, range(archive.first_height, before_height))
        self.pruned |= {block.height: block for block in blocks if block}
        while writes := archive.prune(before_height):
            self.store.write(writes)

    def join(self, source: "Node") -> None:
        """Install the checkpoint at which the source's blocks begin. This node must be down."""
        height = max(source.pruned)
        header = put(HEADERS, height_key(height), source.archive.certified_header(height))
        self.store.write(
            put(MARKS, proof_key(each.epoch), each) for each in source.archive.proofs()
        )
        self.store.write([header, *self.archive.begin_after(source.pruned[height].decision)])
        self.headers |= {each: source.headers[each] for each in range(height + 1)}
        self.pruned = dict(source.pruned)
        self.joins += 1

    def manifest(self, height: int) -> Manifest:
        """Return a manifest that the node has decided, even if it is pruned or not on disk yet."""
        if height in self.pruned:
            return self.pruned[height].decision.manifest
        return (self.replica.archive if self.replica else self.archive).manifest(height)

    def parent_of(self, slot: int) -> Manifest:
        archive = self.replica.archive if self.replica else self.archive
        return as_parent(self.manifest(slot - 1), archive.committee_at(slot))

    def payloads(self) -> list[bytes]:
        """Return the non-empty payloads of every complete block, in execution order."""
        archive = self.archive
        kept = map(archive.block, range(archive.first_height, archive.complete_height + 1))
        blocks = (*self.pruned.values(), *kept)
        batches = (batch for block in blocks if block for batch in block.batches)
        return [batch.payload for batch in batches if batch.payload]

    def note(self, step: Step) -> None:
        self.accepted += step.accepted
        self.slots += step.slots
        self.evidence += step.evidence
        self.faults += step.faults
        self.halt = step.halt
        self.has_retired |= self.replica is not None and self.replica.role == "retired"

    def work(self, now: Time) -> bool:
        """Execute one stored block or submit one payload, and say whether there was any."""
        replica = self.replica
        if replica is None or replica.has_halted:
            return False
        height = replica.executed_height + 1
        if self.is_executing and height <= replica.executable_height:
            if height not in self.headers:
                self.headers[height] = self.execute(height)
            replica.executed(now, self.headers[height])
        elif self.mempool and replica.can_submit:
            replica.submit(now, self.mempool.popleft())
        else:
            return False
        return True

    def execute(self, height: int) -> Header:
        manifest, block = self.archive.manifest(height), self.archive.block(height)
        batches = block.batches if block else ()
        tx_root = sha256(b"".join(batch.payload_hash for batch in batches)).digest()
        state = self.headers[height - 1].app_hash if height else b""
        return Header(
            height=height,
            manifest_hash=manifest.hash,
            time_ms=manifest.time_ms,
            validators_hash=self.archive.committee_at(height).validators_hash,
            tx_root=tx_root,
            results_root=tx_root,
            app_hash=sha256(state + tx_root).digest(),
        )
