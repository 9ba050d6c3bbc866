"""One validator's slot, with the test playing all the others."""

from random import Random

import msgspec

from consensus.agreement.buffers import Basis, Wake
from consensus.agreement.context import SlotContext
from consensus.agreement.fast_path import Lock, Vote, abandon_statement
from consensus.agreement.journal import Journal
from consensus.agreement.ranked import Pair, RankedValue, SignedAbandon, rank_statement
from consensus.agreement.slot import Slot
from consensus.chain.batch import NO_DIGEST, Batch, Certificate
from consensus.chain.manifest import Buffer, build_manifest, genesis_manifest
from consensus.epochs.contacts import contacts
from consensus.gossip.acknowledgements import Certificates
from consensus.limits import LATEST_PROTOCOL
from consensus.message import Lane
from consensus.runtime import Runtime
from consensus.simulator.world.keys import GENESIS_TIME_MS, make_committee
from consensus.simulator.world.memory import MemoryStore
from consensus.step import Time
from consensus.validators.committee import Signature
from consensus.validators.crypto import Ed25519Crypto
from consensus.validators.thresholds import Thresholds


def at(time_ms):
    return Time(time_ms, GENESIS_TIME_MS, time_ms)


class Cast:
    """A committee whose every key the test holds."""

    def __init__(self, n, t_s, t_a, seed=0, protocol=LATEST_PROTOCOL):
        self.thresholds = Thresholds(n, t_s, t_a)
        self.committee, self.identities = make_committee(
            self.thresholds, Random(seed), 100, protocol
        )
        self.crypto = [Ed25519Crypto(self.committee, each) for each in self.identities]
        self.genesis = genesis_manifest(self.committee)

    def runtime(self, me):
        stores = MemoryStore(), MemoryStore()
        runtime = Runtime(self.committee, self.identities[me], self.crypto[me], *stores, at(0))
        runtime.set_contacts(contacts(runtime, (), ()))
        runtime.may_sign = True
        for peer in runtime.peers.values():
            peer.lanes.update(Lane)
        return runtime

    def context(self, me):
        runtime = self.runtime(me)
        return SlotContext(runtime, Journal(runtime.journal), self.genesis)

    def signed(self, signer, message):
        if message.statement is None:
            return message
        signature = self.crypto[signer].sign(message.statement)
        return msgspec.structs.replace(message, signature=signature)

    def signatures(self, statement, signers):
        return tuple(Signature(each, self.crypto[each].sign(statement)) for each in signers)

    def certificate(self, origin):
        tip = Batch(origin, 0, 1, NO_DIGEST, b"payload").tip
        return Certificate(tip, self.signatures(tip.statement, range(self.thresholds.one_honest)))

    def proposal(self, origin=0):
        """A manifest with one batch of this origin, and its basis."""
        certificate = self.certificate(origin)
        wake = Wake(1, GENESIS_TIME_MS, (certificate,))
        buffers = tuple(
            Buffer(signer, wake.time_ms, wake.tips, self.signed(signer, wake).signature)
            for signer in range(self.thresholds.sync_quorum)
        )
        return build_manifest(self.genesis, buffers, self.thresholds), Basis(
            buffers, (certificate,)
        )

    def lock(self, manifest):
        voters = range(self.thresholds.async_quorum)
        return Lock(manifest, self.signatures(Vote(1, manifest.hash).statement, voters))

    def abandons(self, *locked):
        """n-t_s Abandons, of which the first name these locks."""
        named = [*locked, *[None] * self.thresholds.sync_quorum][: self.thresholds.sync_quorum]
        return tuple(
            SignedAbandon(signer, each, self.crypto[signer].sign(abandon_statement(1, each)))
            for signer, each in enumerate(named)
        )

    def value(self, origin=0, rank=0):
        manifest, basis = self.proposal(origin)
        if rank == 0:
            return RankedValue(manifest, 0, Pair(self.abandons(), (), basis), ())
        statement = rank_statement(1, rank, manifest.hash)
        commits = self.signatures(statement, range(self.thresholds.sync_quorum))
        return RankedValue(manifest, rank, None, commits)


class Rig(Cast):
    """The last validator runs slot 1, which validator 0 leads."""

    def __init__(self, n, t_s, t_a, protocol=LATEST_PROTOCOL):
        super().__init__(n, t_s, t_a, protocol=protocol)
        self.me = n - 1
        self.host = self.runtime(self.me)
        self.journal = Journal(self.host.journal)
        certificates = Certificates(self.host, self.genesis)
        self.slot = Slot(self.host, self.journal, certificates, fast_path=True)
        self.decision = None

    def hear(self, senders, message):
        for sender in senders:
            self.slot.receive(sender, self.signed(sender, message))
            self.advance()

    def wait(self, deltas):
        self.host.now = at(self.host.after(deltas))
        self.slot.tick()
        self.advance()

    def advance(self):
        """Messages leave at once."""
        self.decision = self.slot.advance()
        while self.host.step.once_sent:
            self.host.step.once_sent.pop(0)()
            self.decision = self.slot.advance()

    def said(self, kind):
        return [message for message in self.journal if isinstance(message, kind)]
