"""The stored chain, as observers, audits and pruning use it."""

import msgspec
import pytest
from msgspec.structs import replace

from consensus.chain.archive import Archive
from consensus.chain.decision import CommittedBlock, InvalidBlockError, check_block
from consensus.chain.header import is_certified
from consensus.chain.store import TABLES
from consensus.simulator.world.memory import MemoryStore
from tests.consensus.scenario import assert_committed, network_of, settle

HEIGHT = 6


@pytest.fixture(scope="module")
def node():
    network = network_of(4, 1, 1)
    network.delay_ms = lambda *_: 1
    payloads = []
    for round_number in range(HEIGHT):
        for origin in range(3):
            payloads += [bytes([round_number, origin, number]) for number in range(2)]
            network.submit(origin, *payloads[-2:])
        settle(network)
    assert_committed(network, payloads)
    assert network.nodes[0].archive.complete_height == HEIGHT
    return network.nodes[0]


def test_an_observer_rebuilds_the_chain_from_encoded_blocks(node):
    store = MemoryStore()
    observer = Archive(node.committee, store)
    for height in range(1, HEIGHT + 1):
        data = msgspec.msgpack.encode(node.archive.block(height))
        store.write(observer.append_block(msgspec.msgpack.decode(data, type=CommittedBlock)))
        store.write(observer.add_certified_header(node.archive.certified_header(height)))
    assert observer.complete_height == HEIGHT
    for table in ("decisions", "blocks", "batches"):
        assert store.tables[table] == node.store.tables[table]
    with pytest.raises(InvalidBlockError, match="does not follow"):
        observer.append_block(node.archive.block(HEIGHT))


def with_decision(block, **changes):
    return replace(block, decision=replace(block.decision, **changes))


FLAWS = {
    "batch dropped": lambda b: replace(b, batches=b.batches[1:]),
    "batch added": lambda b: replace(b, batches=(b.batches[0], *b.batches)),
    "batches reordered": lambda b: replace(b, batches=b.batches[::-1]),
    "payload changed": lambda b: replace(
        b, batches=(replace(b.batches[0], payload=b"x"), *b.batches[1:])
    ),
    "time changed": lambda b: with_decision(b, manifest=replace(b.decision.manifest, time_ms=1)),
    "path changed": lambda b: with_decision(b, path="subset"),
    "signature dropped": lambda b: with_decision(b, signatures=b.decision.signatures[1:]),
    "signer repeated": lambda b: with_decision(b, signatures=b.decision.signatures[:1] * 3),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_changed_block_is_refused(node, flaw):
    parent, block = node.archive.decision(1), node.archive.block(2)
    check_block(node.committee, parent, block)
    with pytest.raises(InvalidBlockError):
        check_block(node.committee, parent, FLAWS[flaw](block))


def test_a_header_needs_t_s_plus_one_distinct_signatures_of_itself(node):
    certified = node.archive.certified_header(1)
    assert is_certified(node.committee, certified)
    for forged in (
        replace(certified, signatures=certified.signatures[:1]),
        replace(certified, signatures=certified.signatures[:1] * 2),
        replace(certified, header=replace(certified.header, app_hash=b"")),
    ):
        with pytest.raises(InvalidBlockError):
            node.archive.add_certified_header(forged)


def test_pruning_works_in_bounded_steps_and_leaves_only_the_base(node, monkeypatch):
    monkeypatch.setattr("consensus.chain.archive.MAX_PRUNED_BLOCKS", 4)
    store = node.store.copy()
    archive, firsts = Archive(node.committee, store), []
    while writes := archive.prune(10**6):
        store.write(writes)
        firsts.append(archive.first_height)
    assert firsts == [5, HEIGHT + 1]
    assert (archive.complete_height, archive.block(HEIGHT)) == (HEIGHT, None)
    assert archive.decision(HEIGHT) == node.archive.decision(HEIGHT)
    stored = {name: store.tables[name] for name in TABLES}
    assert {name: len(rows) for name, rows in stored.items() if rows} == {
        "decisions": 1,
        "headers": 1,
        "marks": 2,
    }


def test_a_checkpoint_keeps_what_lies_past_it_and_must_be_genuine(node):
    store, source = node.store.copy(), node.archive
    archive = Archive(node.committee, store)
    with pytest.raises(InvalidBlockError, match="not that of block 4"):
        archive.install_checkpoint(source.decision(4), source.certified_header(3))
    with pytest.raises(InvalidBlockError, match="commit certificate"):
        archive.install_checkpoint(
            replace(source.decision(4), signatures=()), source.certified_header(4)
        )
    store.write(archive.install_checkpoint(source.decision(4), source.certified_header(4)))
    assert (archive.first_height, archive.complete_height) == (5, HEIGHT)
    assert (archive.block(4), archive.block(5)) == (None, source.block(5))
    with pytest.raises(InvalidBlockError, match="older than this store"):
        archive.install_checkpoint(source.decision(3), source.certified_header(3))


@pytest.mark.parametrize("height", [-1, HEIGHT + 1, 2**64, 10**30])
def test_any_height_that_is_not_stored_is_simply_absent(node, height):
    archive = node.archive
    assert (
        archive.block(height)
        is archive.decision(height)
        is archive.certified_header(height)
        is None
    )
