"""For each type of message, the forms in which it costs a node most without being invalid.

An invalid message gets its sender ignored, which would end the flood. So each form is either
true, and costs its checks, or is addressed so that the node decodes it and has no cause to check.
A form is a function of the flooder and a serial number. A test holds `FLOODS` to the wire's types.
"""

from dataclasses import dataclass
from functools import cache
from random import Random

from msgspec.structs import replace

from consensus.agreement import binary_agreement as binary
from consensus.agreement import common_subset, fast_path, iteration, reliable_broadcast
from consensus.agreement.block_agreement import GiveUp, Output
from consensus.agreement.buffers import Wake
from consensus.agreement.early import RepeatSlot
from consensus.chain.batch import CHANGE, NO_DIGEST, Batch, Tip
from consensus.chain.terms import draft_terms
from consensus.epochs import messages as changes
from consensus.epochs.deals import Deal
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.gossip.pool import Offer, RepeatGossip, Rival
from consensus.gossip.relay import PageEnd, PageRead
from consensus.limits import MAX_PAYLOAD_BYTES, MAX_REPLY_ITEMS, WINDOW
from consensus.recovery import Greeting, Nudge
from consensus.simulator.world.keys import make_candidate
from consensus.simulator.world.node import Node
from consensus.sync.completion import Batches, BatchRange, FetchBatches
from consensus.sync.decisions import Announcement, Decisions, FetchDecisions
from consensus.sync.headers import FetchHeaders, Headers, HeaderVote
from consensus.sync.proofs import FetchProofs, Proofs, Succession
from consensus.sync.splits import CertifiedHeaders
from consensus.validators.committee import Card
from consensus.validators.thresholds import MAX_VALIDATORS
from tests.system.byzantine.largest import filled, largest

FAR = 2**40


@dataclass(frozen=True)
class Flooder:
    """A corrupt validator's simulated node, whose replica follows the chain, and a message type."""

    node: Node
    kind: type

    @property
    def archive(self):
        return self.node.replica.archive

    @property
    def height(self):
        return self.node.replica.decided_height

    def sign(self, statement):
        return self.node.crypto.sign(statement)

    def last_said(self):
        return next((each for each in reversed(self.node.sent) if type(each) is self.kind), None)

    def early_number(self):
        """Of an own batch that is near enough to be held, and too far to be acknowledged."""
        return self.archive.manifest(self.height).number_of(self.node.validator) + WINDOW + 4


def unasked(flooder, _):
    """The largest, which answers no request or names nothing that the node knows."""
    return largest(flooder.kind)


def late(flooder, _):
    """The largest, for a slot that is decided."""
    return replace(largest(flooder.kind), slot=0)


def early(flooder, serial):
    """The largest, each for a later slot than the last, so that none is a repeat."""
    return replace(largest(flooder.kind), slot=FAR + serial)


def repeated(flooder, serial):
    """What the flooder's own replica last said, if it has ever had cause to."""
    return flooder.last_said() or late(flooder, serial)


def full_batch(flooder, serial):
    seat, payload = flooder.node.validator, bytes(MAX_PAYLOAD_BYTES)
    batch = Batch(seat, serial, flooder.early_number(), NO_DIGEST, payload)
    return Offer(batch, flooder.sign(batch.tip.statement))


def signed_tip(flooder, serial):
    tip = Tip(flooder.node.validator, serial, flooder.early_number(), NO_DIGEST)
    return flooder.kind(tip, flooder.sign(tip.statement))


def signed_header(flooder, serial):
    header = replace(largest(HeaderVote).header, height=flooder.height + 1, time_ms=serial)
    return HeaderVote(header, flooder.sign(header.statement))


def old_decision(flooder, _):
    """The node reads its own from the store, to look for a fork."""
    decision = flooder.archive.decision(1)
    if flooder.kind is Greeting:
        return Greeting(1, decision, None, False)
    return Announcement(decision)


def open_slot(flooder, _):
    return RepeatSlot(flooder.height + 1)


def from_the_start(flooder, _):
    return flooder.kind(1)


def stored_batches(flooder, _):
    tips = flooder.archive.manifest(flooder.height).batch_tips
    runs = [BatchRange(tip.origin, tip.number, tip.digest, 0) for tip in tips if tip.number]
    return FetchBatches(tuple(runs * MAX_REPLY_ITEMS)[:MAX_REPLY_ITEMS])


def new_terms(flooder, serial):
    """Legal terms for the largest committee, whose every key the node has to check."""
    terms = replace(_largest_terms(flooder.node.replica.committee), expiry_ms=4 * FAR + serial)
    deal = replace(filled(Deal), dealer=flooder.node.validator)
    signature = flooder.sign(changes.approval_statement(terms.digest, deal.digest))
    return changes.Approval(terms, deal, signature)


@cache
def _largest_terms(committee):
    """No node dials these cards, as too few approve them and none holds an address."""
    random = Random("candidates")
    cards = [
        Card(
            make_candidate(random).verify_key, *(f"{place}".rjust(size) for size in (64, 300, 1024))
        )
        for place in range(MAX_VALIDATORS)
    ]
    return draft_terms(committee, cards, expiry_ms=0)


def signed_withdrawal(flooder, serial):
    subject = (flooder.node.replica.committee.epoch, 4 * FAR, serial.to_bytes(32))
    signature = flooder.sign(changes.withdrawal_statement(*subject))
    return changes.SignedWithdrawal(flooder.node.validator, *subject, signature)


def old_header(flooder, _):
    """The node reads its own from the store, to look for a split."""
    return CertifiedHeaders((flooder.archive.certified_header(0),) * 2)


def expired_change(flooder, _):
    certificate = largest(flooder.kind).certificate
    return flooder.kind(replace(certificate, tip=replace(certificate.tip, origin=CHANGE)))


def later_epoch(flooder, serial):
    """A proof that the node cannot check, as it lacks those before it."""
    proof = largest(Succession).proof
    terms = replace(proof.charter.terms, epoch=FAR + serial)
    return Succession(replace(proof, charter=replace(proof.charter, terms=terms)))


_IN_A_SLOT = (
    *(Wake, fast_path.Proposal, fast_path.Vote, fast_path.Confirm, fast_path.Abandon),
    *(iteration.Status, iteration.Propose, iteration.Forward, iteration.LeaderShare),
    *(iteration.Commit, iteration.Ranked, iteration.Notify, iteration.Timeout, Output, GiveUp),
    *(reliable_broadcast.Echo, reliable_broadcast.Ready),
    *(reliable_broadcast.Need, reliable_broadcast.Supply),
    *(binary.BVal, binary.Aux, binary.Conf, binary.RoundShare, binary.Term),
    *(common_subset.Input, common_subset.Decided),
)
_UNASKED = (
    *(Decisions, Batches, Headers, Proofs, PageEnd, PageRead, RepeatGossip, Nudge),
    *(changes.Withdrawal, changes.Accusation, changes.Answer, changes.Plan, changes.NeedPlan),
    *(changes.Readiness, changes.Change, changes.ChangeStored),
)

FLOODS = {
    **dict.fromkeys(_IN_A_SLOT, (late, early, repeated)),
    **dict.fromkeys(_UNASKED, (unasked,)),
    **dict.fromkeys((FetchDecisions, FetchHeaders, FetchProofs), (from_the_start,)),
    **dict.fromkeys((Acknowledgement, Rival), (signed_tip,)),
    **dict.fromkeys((Announcement, Greeting), (old_decision,)),
    Offer: (full_batch,),
    HeaderVote: (signed_header,),
    RepeatSlot: (open_slot,),
    FetchBatches: (stored_batches,),
    Succession: (later_epoch,),
    changes.Approval: (new_terms,),
    changes.SignedWithdrawal: (signed_withdrawal,),
    CertifiedHeaders: (old_header,),
    changes.ChangeCertified: (expired_change,),
}

#: Each flood as a type and a form, by a name such as "Timeout/repeated".
BY_NAME = {
    f"{kind.__name__}/{form.__name__}": (kind, form)
    for kind, forms in FLOODS.items()
    for form in forms
}
