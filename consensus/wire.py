"""Encodes and decodes peer messages. Each is a MessagePack array that starts with its tag.

Every field is typed and bounded, so whatever decodes has the right shape. The encoding is not
canonical, so nothing is ever hashed or signed as it came off the wire.
"""

from typing import get_args

import msgspec

from consensus.agreement.binary_agreement import Aux, BVal, Conf, RoundShare, Term
from consensus.agreement.block_agreement import GiveUp, Output
from consensus.agreement.buffers import Wake
from consensus.agreement.common_subset import Decided, Input
from consensus.agreement.early import RepeatSlot
from consensus.agreement.fast_path import Abandon, Confirm, Locked, Proposal, Vote
from consensus.agreement.iteration import (
    Commit,
    Forward,
    LeaderShare,
    Notify,
    Propose,
    Ranked,
    Status,
    Timeout,
)
from consensus.agreement.reliable_broadcast import Echo, Echoed, Need, Ready, Supply
from consensus.epochs import messages as changes
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.gossip.pool import Offer, RepeatGossip, Rival
from consensus.gossip.relay import PageEnd, PageRead
from consensus.limits import MAX_REPLY_PAYLOAD_BYTES
from consensus.message import Lane, Message, SlotMessage
from consensus.recovery import Greeting, Nudge
from consensus.sync.completion import Batches, FetchBatches
from consensus.sync.decisions import Announcement, Decisions, FetchDecisions
from consensus.sync.headers import FetchHeaders, Headers, HeaderVote
from consensus.sync.proofs import FetchProofs, Proofs, Succession
from consensus.sync.splits import CertifiedHeaders

PROTOCOL_VERSION = 1  # of the handshake and the framing. An epoch's protocol is in its committee

_Epochs = (
    changes.Approval
    | changes.Withdrawal
    | changes.Plan
    | changes.Accusation
    | changes.Answer
    | changes.Readiness
    | changes.Change
    | changes.ChangeStored
    | changes.ChangeCertified
    | changes.NeedPlan
    | Succession
    | FetchProofs
    | Proofs
    | Rival
)
_Protocol2 = changes.SignedWithdrawal | CertifiedHeaders

#: The messages added after release 0.1, with the feature that a peer must announce to get them.
FEATURES: dict[type[Message], str] = {
    Ranked: "ranked",
    **dict.fromkeys(get_args(_Epochs), "epochs"),
    **dict.fromkeys(get_args(_Protocol2), "protocol-2"),
}

MAX_MESSAGE_BYTES = {
    Lane.CONSENSUS: 1024 * 1024,  # the largest is a Propose among 64 validators
    Lane.BULK: MAX_REPLY_PAYLOAD_BYTES + 128 * 1024,
}

_FastPath = Wake | Proposal | Vote | Confirm | Abandon
_Agreement = Status | Propose | Forward | LeaderShare | Commit | Notify | Timeout | Output | GiveUp
_Subset = Input | Echo | Ready | Need | Supply | BVal | Aux | Conf | RoundShare | Term | Decided
_InSlot = _FastPath | _Agreement | _Subset
_Gossip = Offer | Acknowledgement | RepeatGossip | PageEnd | PageRead | Announcement | HeaderVote
_CatchUp = FetchDecisions | Decisions | FetchBatches | Batches | FetchHeaders | Headers
_Link = Greeting | Nudge | RepeatSlot

_encoder = msgspec.msgpack.Encoder()
_decoder: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(
    _InSlot | Ranked | _Gossip | _CatchUp | _Link | _Epochs | _Protocol2
)
_journal_decoder: msgspec.msgpack.Decoder[SlotMessage] = msgspec.msgpack.Decoder(
    _InSlot | Locked | Echoed
)


class MalformedMessageError(ValueError):
    """The bytes are not a message of this protocol version."""


def encode(message: Message) -> bytes:
    return _encoder.encode(message)


def decode(data: bytes) -> Message:
    try:
        message = _decoder.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise MalformedMessageError(f"malformed message: {error}") from error
    if len(data) > MAX_MESSAGE_BYTES[message.lane]:
        raise MalformedMessageError(f"oversized message: {len(data)} bytes")
    return message


def decode_journal_entry(data: bytes) -> SlotMessage:
    return _journal_decoder.decode(data)
