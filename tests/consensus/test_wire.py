"""No bytes from a peer can do more than be refused."""

import contextlib

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from consensus.agreement.buffers import Basis
from consensus.agreement.fast_path import Locked
from consensus.agreement.iteration import Propose, SignedStatus
from consensus.agreement.ranked import Pair, RankedValue, SignedAbandon
from consensus.chain.batch import Batch, Certificate, Tip
from consensus.chain.manifest import Buffer, Manifest
from consensus.limits import MAX_REPLY_ITEMS, MAX_REPLY_PAYLOAD_BYTES
from consensus.sync.completion import Batches
from consensus.validators.committee import Signature
from consensus.wire import MAX_MESSAGE_BYTES, MalformedMessageError, decode, encode
from tests.consensus.rig import Cast
from tests.consensus.scenario import load, network_of, settle

fuzz = settings(derandomize=True, deadline=None, database=None, max_examples=200)


@pytest.fixture(scope="module")
def samples():
    """One message of each kind that both paths and catching up send."""
    network = network_of(4, 1, 1, dead=(0,))
    load(network, 2, gap_ms=400)
    network.start(0)
    settle(network)
    return list({type(m): m for node in network.nodes for m in node.sent}.values())


def test_messages_survive_the_wire(samples):
    assert len(samples) > 25
    assert [decode(encode(message)) for message in samples] == samples


@fuzz
@given(data=st.data())
def test_a_damaged_message_is_refused_or_handled(samples, data):
    encoded = bytearray(encode(data.draw(st.sampled_from(samples))))
    for _ in range(data.draw(st.integers(1, 3))):
        encoded[data.draw(st.integers(0, len(encoded) - 1))] = data.draw(st.integers(0, 255))
    with contextlib.suppress(MalformedMessageError):
        message = decode(bytes(encoded))
        network = network_of(4, 1, 1, dead=(2, 3))
        network.transmit(1, 0, message)
        network.run(100)
        assert {fault.peer for fault in network.nodes[0].faults} <= {1}
        assert not network.nodes[1].faults


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\xc1",
        b"\x91" * 100_000,
        b"\xdd\xff\xff\xff\xff",
        msgspec.msgpack.encode([99]),
        msgspec.msgpack.encode([62, -1]),
        msgspec.msgpack.encode([62, 1, "more"]),
        msgspec.msgpack.encode([62, 1]) + b"\x00",
        msgspec.msgpack.encode([12, 1, b"short hash", bytes(64)]),
        msgspec.msgpack.encode([40, 1, 0, 10**6, True]),
    ],
    ids=range(10),
)
def test_malformed_bytes_are_refused(data):
    with pytest.raises(MalformedMessageError):
        decode(data)


def test_a_journal_note_is_not_a_message():
    cast = Cast(4, 1, 1)
    with pytest.raises(MalformedMessageError):
        decode(encode(Locked(1, cast.lock(cast.proposal()[0]))))


def test_the_largest_messages_among_64_validators_fit_their_lanes():
    big, digest, signature, everyone = 2**62, bytes(32), bytes(64), tuple(range(64))
    tip, signatures = Tip(63, big, big, digest), (Signature(63, signature),) * 64
    basis = Basis(
        (Buffer(63, big, (tip,) * 64, signature),) * 64, (Certificate(tip, signatures),) * 64
    )
    pair = Pair((SignedAbandon(63, digest, signature),) * 64, signatures, basis)
    manifest = Manifest(big, digest, (tip,) * 64, big, everyone, everyone)
    statuses = (SignedStatus(63, big, digest, signature),) * 64
    propose = Propose(big, big, RankedValue(manifest, big, pair, signatures), statuses, signature)
    batch = Batch(63, big, big, digest, bytes(MAX_REPLY_PAYLOAD_BYTES // MAX_REPLY_ITEMS))
    for message in propose, Batches(big, (batch,) * MAX_REPLY_ITEMS):
        assert len(encode(message)) <= MAX_MESSAGE_BYTES[message.lane]
        assert decode(encode(message)) == message
