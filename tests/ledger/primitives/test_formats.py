"""Addresses, envelopes and query keys: formats that other programs rely on."""

import struct
import zlib
from hashlib import sha256

import pytest
from hypothesis import given
from hypothesis import strategies as st
from nacl.signing import SigningKey

from ledger import SetKey
from ledger.primitives.address import AddressError, address_of, parse_address
from ledger.primitives.envelope import (
    EnvelopeError,
    RawMessage,
    has_valid_signature,
    read_tx,
    sign_tx,
)
from ledger.primitives.state_key import state_key
from tests.app.helpers import seeded

KEY = SigningKey(bytes(range(32)))
ADDRESS = address_of(bytes(KEY.verify_key))


def test_an_address_is_a_hash_of_the_key_with_its_crc():
    key_hash = sha256(bytes(KEY.verify_key)).digest()[:20]
    assert "ldg1" + (key_hash + struct.pack("<I", zlib.crc32(key_hash))).hex() == ADDRESS


def test_an_address_may_come_in_capitals_or_with_spaces():
    assert parse_address(f" {ADDRESS.upper()}\r\n") == ADDRESS


def test_every_wrong_character_and_swapped_pair_is_caught():
    typos = {
        ADDRESS[:at] + digit + ADDRESS[at + 1 :]
        for at in range(len(ADDRESS))
        for digit in "0123456789abcdef"
    } | {
        ADDRESS[:at] + ADDRESS[at + 1] + ADDRESS[at] + ADDRESS[at + 2 :]
        for at in range(len(ADDRESS) - 1)
    }
    for typo in typos - {ADDRESS}:
        with pytest.raises(AddressError):
            parse_address(typo)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("savings", "starts with ldg1"),
        (ADDRESS[:-1], "51 characters, not 52"),
        (ADDRESS[:-1] + "O", "'o' is not one of"),
        (ADDRESS[:10] + "  " + ADDRESS[12:], "' ' is not one of"),
        (ADDRESS[:-8] + "00000000", "typo"),
    ],
)
def test_a_bad_address_is_refused_with_its_cause(text, cause):
    with pytest.raises(AddressError, match=cause):
        parse_address(text)


def test_a_signed_transaction_has_the_documented_bytes():
    signed = (
        b"LTX\x01"
        + bytes(KEY.verify_key)
        + bytes.fromhex("0000000000000007 ffffffffffffffff 04 06")
        + b'demoSetKey{"key":"YQ==","value":"-_8="}'
    )
    tx = sign_tx(KEY, SetKey(key=b"a", value=b"\xfb\xff"), chain_id="demo", nonce=7)
    assert tx == signed + KEY.sign(signed).signature


def test_no_altered_or_shortened_transaction_verifies():
    tx = sign_tx(KEY, RawMessage("T", b"{}"), chain_id="c", nonce=1)
    assert has_valid_signature(tx)
    for at in range(len(tx)):
        assert not has_valid_signature(tx[:at] + bytes([tx[at] ^ 1]) + tx[at + 1 :])
        assert not has_valid_signature(tx[:at])


def test_a_third_party_cannot_make_a_second_valid_form():
    group_order = 2**252 + 27742317777372353535851937790883648493
    tx = sign_tx(KEY, RawMessage("T", b"{}"), chain_id="c", nonce=1)
    scalar = int.from_bytes(tx[-32:], "little") + group_order
    assert not has_valid_signature(tx[:-32] + scalar.to_bytes(32, "little"))


@seeded
@given(
    st.text(max_size=60),
    st.text(max_size=60),
    st.binary(),
    st.integers(0, 2**64 - 1),
    st.none() | st.integers(0, 2**64 - 2),
)
def test_an_envelope_reads_back_as_it_was_signed(chain_id, message_type, body, nonce, expires_ms):
    message = RawMessage(message_type, body)
    read = read_tx(sign_tx(KEY, message, chain_id=chain_id, nonce=nonce, expires_ms=expires_ms))
    assert (read.sender, read.chain_id, read.type) == (ADDRESS, chain_id, message_type)
    assert (read.body, read.nonce, read.expires_ms) == (body, nonce, expires_ms)


@pytest.mark.parametrize(
    "wrong", [{"nonce": -1}, {"nonce": 2**64}, {"expires_ms": -1}, {"chain_id": "c" * 256}]
)
def test_values_that_do_not_fit_are_refused(wrong):
    with pytest.raises(EnvelopeError):
        sign_tx(KEY, RawMessage("T", b"{}"), **{"chain_id": "c", "nonce": 0} | wrong)


def test_a_query_names_its_state_key():
    assert state_key("/kv", b"a") == b"kv/a"
    assert state_key("/count", b"") == b"count"
