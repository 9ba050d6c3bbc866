import tempfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from storage import receipts
from storage.errors import StoreError
from storage.receipts import ReceiptLog
from tests.storage.support import block_record, file_bytes, repeatable, shrink_limits, tx_hash

NAMES, TERMS = range(12), ["a", "ab", "é" * 600]

txs = st.tuples(st.sampled_from(NAMES), st.booleans(), st.lists(st.sampled_from(TERMS), max_size=2))
steps = st.lists(txs, max_size=5) | st.sampled_from(["reopen", "flush"]) | st.integers(0, 20)
bounds = st.none() | st.tuples(st.integers(0, 20), st.integers(0, 5))


@pytest.fixture
def log(tmp_path):
    with ReceiptLog(tmp_path) as opened:
        yield opened


def record_of(height, block):
    failed = [at for at, (_, succeeds, _) in enumerate(block) if not succeeds]
    tags = [(tag, at) for at, (_, _, tags) in enumerate(block) for tag in tags]
    return block_record(height, [name for name, _, _ in block], failed, tags[::-1])


def check_against(log, blocks, after):
    kept = [((h, at), *tx) for h, block in blocks.items() for at, tx in enumerate(block)]
    assert log.first_height == min(blocks, default=None)
    assert log.last_height == max(blocks, default=None)
    for height in range(-1, 40):
        expected = record_of(height, blocks[height]) if height in blocks else None
        assert log.record(height) == expected
    for name, found in zip(NAMES, log.succeeded([tx_hash(n) for n in NAMES]), strict=True):
        runs = [(at, succeeds) for at, other, succeeds, _ in kept if other == name]
        assert found == next((at for at, succeeds in runs if succeeds), None)
        assert log.locate(tx_hash(name)) == (found or (runs[-1][0] if runs else None))
    for wanted in TERMS[:1], TERMS[1:]:
        found = [at for at, _, _, tags in kept if set(tags) & set(wanted)]
        later = [at for at in found if after is None or at > after]
        earlier = [at for at in found[::-1] if after is None or at < after]
        assert log.search(wanted, after=after, descending=False, limit=7) == later[:7]
        assert log.search(wanted, after=after, descending=True, limit=7) == earlier[:7]
    low = tuple(max(part, 0) for part in after or (0, 0))
    for wanted in [], TERMS[:1], TERMS[:2]:
        found = [at for at, _, _, tags in kept if set(tags) >= set(wanted)]
        assert all_matches(log, wanted, low, (99, 0), False) == [at for at in found if at >= low]
        assert all_matches(log, wanted, (0, 0), low, True) == [at for at in found[::-1] if at < low]


def all_matches(log, tags, low, high, descending):
    found, last = log.match(tags, low, high, descending=descending, limit=4)
    if last is None:
        return found
    rest = (low, last) if descending else ((last[0], last[1] + 1), high)
    return found + all_matches(log, tags, *rest, descending)


@settings(repeatable, max_examples=60)
@given(st.lists(steps, min_size=10, max_size=30), bounds)
def test_the_log_agrees_with_a_plain_list(script, after):
    with tempfile.TemporaryDirectory() as path, pytest.MonkeyPatch.context() as patches:
        shrink_limits(patches, sweep_rows=15)
        log, blocks = ReceiptLog(path), {}
        for step in script:
            if step == "reopen":
                log.close()
                log = ReceiptLog(path)
            elif step == "flush":
                log.flush()
            elif isinstance(step, int):
                assert log.prune(step)
                blocks = {h: b for h, b in blocks.items() if h >= step or h == max(blocks)}
            else:
                height = max(blocks, default=2) + 1
                blocks[height] = step
                log.append(record_of(height, step))
        with log:
            check_against(log, blocks, after)
        with ReceiptLog(path, readonly=True) as log:
            check_against(log, blocks, after)
            log.audit()


@pytest.mark.parametrize("height", [0, 2])
def test_only_the_next_height_is_appended(log, height):
    log.append(block_record(0, []))
    with pytest.raises(StoreError, match=f"{height} is not next"):
        log.append(block_record(height, []))


def test_hashes_that_begin_alike_are_told_apart(log):
    first, second, unknown = (bytes(31) + bytes([last]) for last in range(3))
    log.append(replace(block_record(1, []), tx_hashes=first + second))
    assert log.succeeded([second, unknown, first]) == [(1, 1), None, (1, 0)]
    assert log.locate(first[:8]) is None


def test_a_block_with_no_transactions_can_have_a_term(log):
    log.append(block_record(1, [], tags=[("block", 0)]))
    assert log.search(["block"], after=None, descending=False, limit=9) == [(1, 0)]


def test_a_search_takes_any_bound_and_any_text(log):
    log.append(block_record(1, ["tx"], tags=[("a", 0)]))
    for after, is_past in [
        ((-9, -9), False),
        ((1, -9), False),
        ((1, 2**70), True),
        ((2**70, 0), True),
    ]:
        found = {d: log.search(["a"], after=after, descending=d, limit=9) for d in (False, True)}
        assert found == {is_past: [(1, 0)], not is_past: []}
    assert log.match(["\ud800"], (0, 0), (9, 0), descending=False, limit=9) == ([], None)


def test_one_call_prunes_a_bounded_amount(log, monkeypatch):
    monkeypatch.setattr(receipts, "PRUNE_POSTINGS", 200)
    for height in range(1, 7):
        log.append(block_record(height, [(height, at) for at in range(100)]))
    assert (log.prune(5), log.first_height) == (False, 3)
    assert (log.prune(5), log.first_height) == (True, 5)


def test_disk_use_levels_off_under_pruning(log, tmp_path, monkeypatch):
    shrink_limits(monkeypatch, sweep_rows=200)
    sizes = []
    for height in range(1, 301):
        names = [(height, at) for at in range(60)]
        tags = [(f"sender={height * at}", at) for at in range(60)]
        log.append(block_record(height, names, failed=range(20), tags=tags))
        log.prune(height - 20)
        sizes.append(file_bytes(tmp_path))
    assert sizes[-1] <= 1.15 * sizes[99]
