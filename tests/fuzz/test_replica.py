"""No message that a validator can encode and sign may raise in a replica, or halt one."""

from contextlib import suppress
from functools import partial
from random import Random
from types import SimpleNamespace
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from consensus import wire
from consensus.runtime import Runtime
from consensus.simulator.world.stand_in import StandInCrypto
from consensus.validators.crypto import Ed25519Crypto
from ledger.models import PendingChange
from ledger.node.validator.approver import Approver
from tests.fuzz import story
from tests.fuzz.oddities import MESSAGE_TYPES, Oddities, damaged, fuzz, seeds


class SignsAnything:
    """Takes any bytes as one validator's signature, as if it had signed each part of a message."""

    def __init__(self, crypto, corrupt, committee):
        self._crypto, self._corrupt, self._committee = crypto, corrupt, committee
        self._corrupt_key = committee.key_of(corrupt)

    def __getattr__(self, name):
        return getattr(self._crypto, name)

    def verify(self, signer, *signed):
        return self.is_signed_by(self._committee.key_of(signer), *signed)

    def is_signed_by(self, key, *signed):
        return key == self._corrupt_key or self._crypto.is_signed_by(key, *signed)

    def for_epoch(self, committee, identity):
        return SignsAnything(self._crypto.for_epoch(committee, identity), self._corrupt, committee)


def play_against_odd_messages(random, crypto):
    corrupt, oddities = random.randrange(3), Oddities(random)
    network = story.found(
        random.randrange(2**32),
        fast_path=random.random() < 0.6,
        crypto=lambda committee, me: SignsAnything(crypto(committee, me), corrupt, committee),
    )
    # One invalid message gets a peer ignored for the slot, so each run changes only some types.
    changed = set(random.sample(MESSAGE_TYPES, 12))
    invented = random.sample(MESSAGE_TYPES, 12)

    def tamper(sender, receiver, message):
        if receiver == corrupt or (sender == corrupt and random.random() < 0.3):
            oddities.learn(message)
        if sender != corrupt:
            return [message]
        if type(message) in changed and random.random() < 0.6:
            return [oddities.change(message), message]
        if random.random() < 0.3:
            return [oddities.make(random.choice(invented)), message]
        return [message]

    network.tamper = tamper
    network.observers.append(lambda index, _: show_status(network.nodes[index].replica))
    with patch.object(Runtime, "is_muted", return_value=False):
        story.play(network)
    for index, node in enumerate(network.nodes):
        if index != corrupt:
            assert node.halt is None
            assert {fault.peer for fault in node.faults} <= {corrupt}
            assert {each.validator for each in node.evidence} <= {corrupt}


def show_status(replica):
    """Terms that only one peer has approved are shown in the status, whatever text they hold."""
    replica.status()
    unlinked = SimpleNamespace(peer=lambda _: None)
    for change in Approver(None, replica, unlinked, None, None).pending():
        assert PendingChange.model_validate_json(change.model_dump_json()) == change


@fuzz(5)
@given(seeds)
def test_odd_messages_harm_nobody(seed):
    play_against_odd_messages(Random(seed), partial(StandInCrypto, {}))


@pytest.mark.slow
@fuzz(15)
@given(seeds)
def test_odd_messages_harm_nobody_with_real_coins_and_signatures(seed):
    play_against_odd_messages(Random(seed), Ed25519Crypto)


def test_an_odd_message_of_each_type_survives_the_wire():
    for message in map(Oddities(Random(0)).make, MESSAGE_TYPES):
        assert wire.decode(wire.encode(message)) == message


@fuzz(150)
@given(
    damaged([wire.encode(Oddities(Random(1)).make(kind)) for kind in MESSAGE_TYPES]) | st.binary()
)
def test_damaged_bytes_are_a_message_or_malformed(data):
    with suppress(wire.MalformedMessageError):
        message = wire.decode(data)
        assert wire.decode(wire.encode(message)) == message
