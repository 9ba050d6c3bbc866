from types import SimpleNamespace

import pytest
from nacl.signing import SigningKey
from pydantic import field_validator

from app.errors import ApplicationError
from app.interface import Event
from app.signed import signatures
from app.signed.application import NONCE_WINDOW
from ledger import Code, LocalChain, Message, Refused, SignedApplication, answers, handles
from ledger.primitives.envelope import RawMessage, sign_tx
from tests.app.helpers import codes


class Put(Message):
    key: str
    number: int = 0

    @field_validator("key")
    @classmethod
    def _has_a_bug(cls, key):
        return {}[key] if key == "bug" else key


class Later(Message):
    pass


class Puts(SignedApplication):
    @handles(Put)
    def put(self, sender, message):
        self.state.set(message.key, sender)
        self.emit("put", key=message.key)
        if message.number < 0:
            raise Refused("negative")
        assert message.number != 13

    @handles(Later, from_height=3)
    def later(self, sender, message):
        pass


@pytest.fixture
def chain():
    with LocalChain(Puts, raise_crashes=False) as chain:
        yield chain


@pytest.fixture
def alice(chain):
    return chain.account("alice")


def test_a_handler_gets_the_sender_and_a_replay_has_no_effect(chain, alice):
    tx = alice.sign(Put(key="a"))
    first, copy = chain.block(tx, tx)
    assert first.events == (
        Event("tx", (("sender", alice.address),)),
        Event("put", (("key", "a"),)),
    )
    assert (copy.code, copy.events) == (Code.NONCE_USED, ())
    assert chain.query("/a") == alice.address.encode()
    assert chain.submit(tx).log == "nonce 0 is used; the sender's next is 1"


@pytest.mark.parametrize(
    ("message", "code"),
    [
        (Put(key="a", number=-1), Code.REFUSED),
        (Put(key="a", number=13), Code.CRASHED),
        (Put(key="nonce/someone"), Code.REFUSED),
        (RawMessage("Put", b'{"key":"bug"}'), Code.CRASHED),
        (RawMessage("Put", b'{"key":"a","number":"1"}'), Code.INVALID_MESSAGE),
        (RawMessage("Put", b'{"key":"a","extra":1}'), Code.INVALID_MESSAGE),
        (RawMessage("Put", b"[" * 100_000), Code.INVALID_MESSAGE),
        (RawMessage("Take", b"{}"), Code.UNKNOWN_MESSAGE),
    ],
    ids=range(8),
)
def test_a_failure_past_the_envelope_uses_the_nonce_and_nothing_else(chain, alice, message, code):
    tx = alice.sign(message)
    result, replay = chain.block(tx, tx)
    assert (result.code, replay.code) == (code, Code.NONCE_USED)
    assert [event.type for event in result.events] == ["tx"]
    assert chain.query("/nonce", alice.address) == b"1"
    assert chain.query("/a") is chain.query("/nonce", "someone") is None


def test_a_bad_envelope_changes_nothing(chain, alice):
    message, before = Put(key="a"), chain.app_hash
    good = alice.sign(message)
    bad = {
        b"a=b": Code.MALFORMED,
        b"LTX\x02" + good[4:]: Code.MALFORMED,
        good.replace(b'"a"', b'"b"'): Code.BAD_SIGNATURE,
        sign_tx(SigningKey(bytes(32)), message, chain_id="other", nonce=0): Code.WRONG_CHAIN,
        alice.sign(message, nonce=NONCE_WINDOW + 1): Code.NONCE_AHEAD,
        alice.sign(message, expires_ms=0): Code.EXPIRED,
    }
    assert codes(map(chain.submit, bad)) == list(bad.values())
    assert chain.height == 0
    assert codes(chain.block(*bad)) == list(bad.values())
    assert chain.app_hash == before


def test_future_nonces_are_admitted_but_execute_only_in_order(chain, alice):
    assert chain.submit(alice.sign(Put(key="a"), nonce=NONCE_WINDOW)).code == Code.NONCE_AHEAD
    assert chain.height == 1  # it was the block that refused it
    first, second = (alice.sign(Put(key="a"), nonce=nonce) for nonce in (0, 1))
    assert codes(chain.block(second, first, second)) == [Code.NONCE_AHEAD, Code.OK, Code.OK]


def test_a_transaction_is_valid_up_to_its_expiry(chain, alice):
    expires_ms = chain.time_ms
    assert chain.submit(alice.sign(Put(key="a"), expires_ms=expires_ms)).code == Code.OK
    assert chain.submit(alice.sign(Put(key="a"), expires_ms=expires_ms)).code == Code.EXPIRED


def test_only_the_check_repeats_what_pydantic_says(chain, alice):
    tx = alice.sign(RawMessage("Put", b'{"key":1}'))
    assert chain.submit(tx).log.startswith("not a valid Put message: key: ")
    assert chain.block(tx)[0].log == "not a valid Put message"


def test_only_the_check_lists_the_known_messages(chain, alice):
    tx = alice.sign(RawMessage("Pot", b"{}"))
    assert chain.submit(tx).log == "unknown message type 'Pot'; use one of Put; did you mean 'Put'?"
    assert chain.block(tx)[0].log == "unknown message type 'Pot'"


def test_a_message_is_unknown_until_its_agreed_height(chain, alice):
    class Before(SignedApplication):
        pass

    with LocalChain(Before) as before:
        for _ in range(2):
            tx = alice.sign(Later())
            assert chain.submit(tx).code == Code.UNKNOWN_MESSAGE
            assert chain.block(tx) == before.block(tx)
        assert chain.app_hash == before.app_hash
    assert alice.send(Later()).code == Code.OK
    assert chain.height == 3


def test_a_signature_is_verified_once_and_the_cache_is_bounded(chain, alice, monkeypatch):
    verified, verify = [], signatures.has_valid_signature
    monkeypatch.setattr(
        signatures, "has_valid_signature", lambda tx: verified.append(tx) or verify(tx)
    )
    assert alice.send(Put(key="a")).code == Code.OK
    assert len(verified) == 1

    verified.clear()
    cache = signatures.SignatureCache(capacity=2)
    a, b, c = (alice.sign(Put(key=key)) for key in "abc")
    assert all(cache.verify(tx) for tx in (a, b, c, b, c, a))
    assert verified == [a, b, c, a]


def test_verifying_in_parallel_gives_each_transaction_its_own_verdict(alice, monkeypatch):
    txs = [alice.sign(Put(key="a"), nonce=nonce) for nonce in range(300)]
    txs[::7] = [tx.replace(b'"a"', b'"b"') for tx in txs[::7]]
    cache = signatures.SignatureCache(threads=3)
    cache.verify_ahead(txs)
    monkeypatch.delattr(signatures, "has_valid_signature")
    assert [cache.verify(tx) for tx in txs] == [index % 7 != 0 for index in range(300)]


@pytest.mark.parametrize(("cores", "is_used_again"), [(1, False), (2, True)])
def test_threads_rest_when_they_find_no_spare_core(monkeypatch, cores, is_used_again):
    verified = []
    clocks = SimpleNamespace(
        monotonic=lambda: len(verified) / 1024, process_time=lambda: cores * len(verified) / 1024
    )
    monkeypatch.setattr(signatures, "time", clocks)
    monkeypatch.setattr(signatures, "has_valid_signature", verified.append)
    cache = signatures.SignatureCache(threads=2)
    for start in (0, 200):
        cache.verify_ahead([b"%d" % number for number in range(start, start + 200)])
    assert len(verified) == (400 if is_used_again else 200)


def test_a_large_block_from_one_sender_succeeds_in_order(chain, alice):
    txs = [alice.sign(Put(key="a"), nonce=nonce) for nonce in range(200)]
    assert codes(chain.block(*txs)) == [Code.OK] * 200


def test_a_pydantic_that_reads_messages_differently_is_refused(monkeypatch):
    strict = Message.model_validate_json.__func__
    lax = classmethod(lambda cls, body: strict(cls, body, strict=False))
    monkeypatch.setattr(Message, "model_validate_json", lax)
    with pytest.raises(ApplicationError, match=r'reads the message \{"number":1\.0\} differently'):
        LocalChain(Puts)


def test_a_subclass_can_replace_a_handler():
    class Stricter(Puts):
        def put(self, sender, message):
            raise Refused("closed")

    with LocalChain(Stricter) as chain:
        assert chain.account("alice").send(Put(key="a")).log == "closed"


def test_mistakes_in_declaring_handlers_are_named():
    class Clashing(SignedApplication):
        @handles(Put)
        def commit(self, sender, message): ...

    class Twice(SignedApplication):
        @handles(Put)
        def one(self, sender, message): ...

        @handles(Put)
        def two(self, sender, message): ...

    class Asynchronous(SignedApplication):
        @handles(Put)
        async def put(self, sender, message): ...

    class Senderless(SignedApplication):
        @handles(Put)
        def put(self, message): ...

    for mistaken, advice in {
        Clashing: r"Clashing.commit would replace SignedApplication.commit",
        Twice: r"Twice.one and .two have the same @handles",
        Asynchronous: r"Asynchronous.put must be a plain method",
        Senderless: r"Senderless.put must take \(self, sender, message\)",
    }.items():
        with pytest.raises(ApplicationError, match=advice):
            LocalChain(mistaken)
    with pytest.raises(TypeError, match=r"write @handles\(SomeMessage\)"):
        handles(lambda self, sender, message: None)
    with pytest.raises(TypeError, match="starts with a slash"):
        answers("count")
