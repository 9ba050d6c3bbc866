"""What an upstream serves, the proofs of epochs and the feed, is taken or refused by name."""

import asyncio
from contextlib import suppress
from functools import cache
from random import Random

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from consensus.chain.archive import Archive
from consensus.chain.decision import InvalidBlockError, commit_statement
from consensus.chain.lineage import EpochProof, Lineage
from consensus.simulator.world.memory import MemoryStore
from consensus.validators.committee import Signature
from ledger.client.upstream import Upstream, UpstreamError
from ledger.formats.epochs import decode_proof, encode_proof, epochs_page
from ledger.formats.feed import FEED_VERSION, FeedItem, FeedPage
from ledger.formats.payload import pack_txs, unpack_txs
from tests.fuzz import story
from tests.fuzz.oddities import Oddities, damaged, fuzz, seeds

encode = msgspec.msgpack.encode


@cache
def network():
    return story.play(story.found())


def true_proof():
    (proof,) = network().nodes[0].archive.proofs()
    return proof


def true_page():
    archive = network().nodes[0].archive
    heights = range(1, archive.complete_height + 1)
    items = [FeedItem(archive.certified_header(each), archive.block(each)) for each in heights]
    return FeedPage(FEED_VERSION, [FeedItem(archive.certified_header(0), None), *items])


def odd(record, seed):
    oddities = Oddities(Random(seed))
    oddities.learn(true_proof())
    return oddities.change(record)


def follow_proof(data):
    """Raises InvalidBlockError."""
    lineage = Lineage(network().committee)
    lineage.extend(decode_proof(data))
    return epochs_page(lineage, 0).model_dump_json()


class Serving(Upstream):
    """An upstream that answers every request with the same bytes."""

    def __init__(self, body):
        super().__init__(None, "an upstream")
        self._body = body

    async def _request(self, *_, **__):
        return self._body


def follow_page(data):
    """Store a page as an observer does. Raises UpstreamError or InvalidBlockError."""
    store = MemoryStore()
    archive = Archive(network().committee, store)
    store.write(archive.add_proof(true_proof()))
    for item in asyncio.run(Serving(data).feed(0, len(data))).items:
        writes = archive.add_certified_header(item.header)
        store.write(writes + (archive.append_block(item.block) if item.block else []))
    return archive


def test_the_undamaged_data_is_taken():
    assert '"latest":1' in follow_proof(encode_proof(true_proof()))
    assert follow_page(encode(true_page())).complete_height >= 3


@fuzz(100)
@given(st.data())
def test_a_damaged_proof_is_followed_or_refused(data):
    odd_proofs = seeds.map(lambda seed: encode_proof(odd(true_proof(), seed)))
    with suppress(InvalidBlockError):
        follow_proof(data.draw(damaged([encode_proof(true_proof())]) | odd_proofs))


@fuzz(100)
@given(seeds)
def test_an_odd_proof_that_old_keys_have_signed_is_followed_or_refused(seed):
    with suppress(InvalidBlockError):
        follow_proof(encode_proof(certified(odd(true_proof(), seed))))


def certified(proof):
    """The proof with its charter named, and its decision signed, by all the founders."""
    replace, decision = msgspec.structs.replace, proof.decision
    named = [replace(tip, digest=proof.charter.id) for tip in decision.manifest.tips[-1:]]
    manifest = replace(decision.manifest, tips=(*decision.manifest.tips[:-1], *named))
    statement = commit_statement(decision.path, manifest.slot, manifest.hash)
    founders = enumerate(network().nodes[:4])
    signatures = tuple(Signature(seat, node.crypto.sign(statement)) for seat, node in founders)
    return EpochProof(replace(decision, manifest=manifest, signatures=signatures), proof.charter)


@fuzz(80)
@given(st.data())
def test_a_damaged_page_stores_only_true_blocks(data):
    page = true_page()
    odd_pages = seeds.map(lambda seed: encode(odd(page, seed)))
    with suppress(UpstreamError, InvalidBlockError):
        archive = follow_page(data.draw(damaged([encode(page)]) | odd_pages))
        for height in range(1, archive.complete_height + 1):
            assert archive.block(height).batches == page.items[height].block.batches


@pytest.mark.parametrize("text", [b"fast", b"version"])
def test_a_page_with_text_that_is_not_utf_8_is_malformed(text):
    with pytest.raises(UpstreamError, match="its feed is malformed"):
        follow_page(encode(true_page()).replace(text, b"\xff" + text[1:]))


@fuzz(100)
@given(damaged([pack_txs([b"a=1", bytes(300)]), encode(["text", {"a": 1}])]))
def test_any_payload_is_a_list_of_transactions(payload):
    assert all(isinstance(tx, bytes) and tx for tx in unpack_txs(payload))
