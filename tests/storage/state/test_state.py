import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import msgpack

from ledger.primitives.state_key import MAX_KEY_BYTES
from ledger.primitives.state_proof import EMPTY_ROOT
from storage.errors import InvalidSnapshotError, StoreError
from storage.state import authenticated as state_module
from storage.state import store as state_store
from storage.state.authenticated import MAX_VALUE_BYTES, AuthenticatedState
from storage.state.read_cache import MAX_CACHED_ENTRY_BYTES
from storage.state.snapshot import MAX_CHUNK_BYTES, decode_chunk
from tests.storage.support import (
    commit_block,
    crowding_keys,
    file_bytes,
    rebuilt_root,
    repeatable,
    shrink_limits,
)


@pytest.fixture
def state(tmp_path):
    with AuthenticatedState(tmp_path / "state") as opened:
        yield opened


def height_on_disk(state, directory):
    with state.frozen() as copy_to:
        copy_to(directory)
    with AuthenticatedState(directory, readonly=True) as copy:
        return copy.height


def test_a_new_state_is_empty(state):
    assert (state.height, state.root, list(state.scan())) == (0, rebuilt_root({}), [])
    assert state.root == EMPTY_ROOT


def test_an_empty_value_is_not_absence(state):
    assert commit_block(state, {b"": b""}) != EMPTY_ROOT
    assert state.get(b"") == b""
    assert commit_block(state, {b"": None}) == EMPTY_ROOT
    assert state.get(b"") is None


def test_the_root_follows_contents_while_the_trie_grows_and_shrinks(tmp_path, monkeypatch):
    shrink_limits(monkeypatch, flush_keys=1000, sweep_rows=1500)
    keys = [b"key %d" % number for number in range(18_000)]
    contents = {}
    for value in b"v", None:
        random.Random(value or 0).shuffle(keys)
        for start in range(0, len(keys), 4500):
            changes = dict.fromkeys(keys[start : start + 4500], value)
            contents = {k: v for k, v in (contents | changes).items() if v is not None}
            with AuthenticatedState(tmp_path) as state:
                assert commit_block(state, changes) == rebuilt_root(contents)
    assert contents == {}


@pytest.mark.slow
def test_crowded_keys_split_every_kind_of_level_and_keep_proofs_short(state):
    keys = crowding_keys("abcd", 70)
    for size in range(1, len(keys) + 1):
        root = commit_block(state, {keys[size - 1]: b""})
        assert root == rebuilt_root(dict.fromkeys(keys[:size], b""))
    assert len(state.prove(keys[0])) < 11_000
    state.audit()
    for size in reversed(range(len(keys))):
        root = commit_block(state, {keys[size]: None})
        assert root == rebuilt_root(dict.fromkeys(keys[:size], b""))


def test_the_largest_key_and_value_survive_a_restart(tmp_path):
    key, value = b"k" * MAX_KEY_BYTES, b"v" * MAX_VALUE_BYTES
    with AuthenticatedState(tmp_path) as state:
        commit_block(state, {key: value})
    with AuthenticatedState(tmp_path) as state:
        assert state.get(key) == value
        assert state.get(key + b"k") is None


@pytest.mark.parametrize("reads_between", [0, 3, 7])
@pytest.mark.parametrize("value", [None, b"", b"new", b"long" * 100])
def test_a_key_that_was_read_shows_each_later_commit(state, monkeypatch, value, reads_between):
    shrink_limits(monkeypatch)
    for expected in b"old", value, b"last":
        commit_block(state, {b"key": expected})
        assert state.get(b"key") == expected
        for number in range(reads_between):
            assert state.get(b"%d" % number) is None
    state.clear()
    assert state.get(b"key") is None


def test_few_values_are_kept_after_a_read_and_only_small_ones(state, monkeypatch):
    shrink_limits(monkeypatch)
    contents = {b"%d" % number: bytes(10 * number) for number in range(50)}
    commit_block(state, contents)
    assert {key: state.get(key) for key in contents} == contents
    kept = state._committed._recent | state._committed._older
    assert 3 <= len(kept) <= 6
    assert max(map(len, kept.values())) <= MAX_CACHED_ENTRY_BYTES


def test_a_write_after_sealing_cannot_be_lost(state):
    state.seal(1)
    state.update({b"late": b""})
    with pytest.raises(RuntimeError, match="sealed"):
        state.commit()


def test_a_scan_shows_the_state_as_of_its_call(state):
    commit_block(state, {b"a": b"1", b"c": b"3"})
    state.update({b"d": b"4"})
    scan = state.scan()
    state.update({b"b": b"2", b"c": None, b"d": b"5"})
    assert list(scan) == [(b"a", b"1"), (b"c", b"3"), (b"d", b"4")]


def test_a_scan_cannot_outlive_its_block(state):
    scan = state.scan()
    commit_block(state, {b"a": b"1"})
    with pytest.raises(RuntimeError, match="scan"):
        next(scan)


@pytest.mark.parametrize(
    ("limit", "value", "flushed_height"),
    [("FLUSH_KEYS", 2, 2), ("FLUSH_BYTES", 20, 2), ("FLUSH_BLOCKS", 2, 2), ("FLUSH_CPU_S", 0, 3)],
)
def test_each_limit_flushes(state, tmp_path, monkeypatch, limit, value, flushed_height):
    shrink_limits(monkeypatch)
    monkeypatch.setattr(state_module, limit, value)
    for number in range(3):
        commit_block(state, {b"%d" % number: b"123456789"})
    assert height_on_disk(state, tmp_path / "copy") == flushed_height


def test_changed_nodes_are_swept_early_past_their_limit(state, monkeypatch):
    shrink_limits(monkeypatch, flush_keys=100, sweep_rows=100)
    monkeypatch.setattr(state_store, "MAX_DIRTY_NODE_BYTES", 10_000)
    for block in range(10):
        commit_block(state, {b"%d %d" % (block, number): b"" for number in range(100)})
        shards = state._store._shards
        assert sum(len(node) for each in shards for node in each._dirty_nodes.values()) <= 10_000
    state.audit()


def test_disk_use_levels_off_on_a_fixed_set_of_keys(state, tmp_path, monkeypatch):
    shrink_limits(monkeypatch, flush_keys=100, sweep_rows=100)
    draw, sizes = random.Random(1), []
    for _ in range(240):
        keys = [b"%d" % draw.randrange(1000) for _ in range(100)]
        commit_block(state, {key: draw.choice([None, draw.randbytes(250)]) for key in keys})
        sizes.append(file_bytes(tmp_path / "state"))
    assert sizes[-1] <= 1.15 * sizes[79]


def test_a_snapshot_holds_still_while_later_blocks_are_written(state, tmp_path, monkeypatch):
    shrink_limits(monkeypatch, flush_keys=150, sweep_rows=400)
    contents = {b"%d" % number: bytes([number % 256]) * 3000 for number in range(1000)}
    for start in range(0, 1000, 100):
        root = commit_block(state, dict(list(contents.items())[start : start + 100]))
    contents[b"unflushed"] = b""
    root = commit_block(state, {b"unflushed": b""})
    state.update({b"uncommitted": b""})

    export, chunks = state.export_snapshot(), []
    commit_block(state, dict.fromkeys(contents, b"later"))
    for chunk in export:
        chunks.append(chunk)
        commit_block(state, dict.fromkeys(contents, b"x" * 3000 if len(chunks) % 2 else None))

    assert len(chunks) == 3
    with AuthenticatedState(tmp_path / "joined") as joined:
        assert joined.import_snapshot(11, chunks) == root
    with AuthenticatedState(tmp_path / "joined") as joined:
        assert (joined.height, dict(joined.scan())) == (11, contents)
        assert list(joined.export_snapshot()) == chunks


def test_the_largest_values_fit_in_chunks(state):
    commit_block(state, {b"%d" % number: bytes(MAX_VALUE_BYTES) for number in range(3)})
    assert max(map(len, state.export_snapshot())) <= MAX_CHUNK_BYTES


@pytest.mark.parametrize(
    "chunk",
    [b"", b"\2\x90", b"\1\x91", b"\1" + msgpack.encode([(bytes(5000), b"")]), b"\1" * (5 << 20)],
    ids=["empty", "other version", "cut short", "long key", "too large"],
)
def test_a_bad_snapshot_leaves_the_state_empty(state, monkeypatch, chunk):
    shrink_limits(monkeypatch, flush_keys=1)
    with pytest.raises(InvalidSnapshotError):
        state.import_snapshot(5, [b"\1" + msgpack.encode([(b"k", b"v")]), chunk])
    assert (state.height, state.root, list(state.scan())) == (0, EMPTY_ROOT, [])


def test_an_import_that_is_killed_leaves_the_state_empty(state, tmp_path, monkeypatch):
    shrink_limits(monkeypatch, flush_keys=1)

    def chunks():
        yield b"\1" + msgpack.encode([(b"k", b"v")])
        with state.frozen() as copy_to:
            copy_to(tmp_path / "killed")

    state.import_snapshot(5, chunks())
    with AuthenticatedState(tmp_path / "killed") as killed:
        assert (killed.height, killed.root, killed.get(b"k")) == (0, EMPTY_ROOT, None)


def test_a_snapshot_does_not_replace_a_state_in_use(state):
    commit_block(state, {b"k": b"v"})
    with pytest.raises(StoreError, match="height 1"):
        state.import_snapshot(5, state.export_snapshot())
    assert state.get(b"k") == b"v"


@repeatable
@given(st.binary() | st.builds(bytes.__add__, st.just(b"\x91\x92\xc4"), st.binary()))
def test_any_chunk_decodes_to_bytes_or_is_refused(data):
    try:
        items = decode_chunk(b"\1" + data)
    except InvalidSnapshotError:
        return
    assert all(type(key) is type(value) is bytes for key, value in items)
