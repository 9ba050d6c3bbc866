"""Damaged files, a disk that fills up, and kill -9."""

import random
import resource
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress

import pytest

from ledger.primitives.state_proof import verify_state_proof
from storage.database import environment
from storage.database.tables import Tables
from storage.errors import DamagedStoreError, StoreFullError
from storage.receipts import ReceiptLog
from storage.state.authenticated import AuthenticatedState
from storage.state.shard import TREE, VALUE_LOG, decode_change, encode_change
from tests.storage.support import (
    block_record,
    commit_block,
    file_bytes,
    rebuilt_root,
    shrink_limits,
    tx_hash,
)

ROWS = {b"key-%04d" % number: b"value-%04d" % number for number in range(600)}


def open_tables(path, **options):
    return Tables(path, kind="test", version=1, tables=["rows"], **options)


def rewrite(directory, change):
    file = directory / "data.mdb"
    file.write_bytes(change(file.read_bytes()))


@pytest.fixture
def store(tmp_path):
    with open_tables(tmp_path, create=True) as tables:
        tables.write(("rows", key, value) for key, value in ROWS.items())
    return tmp_path


@pytest.fixture
def as_if_large(monkeypatch):
    """Only a small file has its pages walked whenever it is opened."""
    monkeypatch.setattr(environment, "MAX_WALKED_AT_START_BYTES", 0)


@pytest.fixture
def state_directory(tmp_path, monkeypatch):
    shrink_limits(monkeypatch, flush_keys=30, sweep_rows=30)
    with AuthenticatedState(tmp_path / "state") as state:
        for start in range(0, len(ROWS), 30):
            commit_block(state, dict(list(ROWS.items())[start : start + 30]))
    return tmp_path / "state"


@pytest.mark.parametrize(
    ("old", "new"),
    [(b"value-0300", b"value-0301"), (b"key-0300", b"key-0900"), (b"key-0300", b"aey-0300")],
)
def test_an_altered_row_is_reported_and_never_looks_absent(store, as_if_large, old, new):
    rewrite(store, lambda data: data.replace(old, new))
    with open_tables(store) as tables:
        for read in (
            lambda: tables.get("rows", b"key-0300"),
            lambda: list(tables.scan("rows", b"key-0299")),
            lambda: list(tables.scan("rows", reverse=True)),
            tables.audit,
        ):
            with pytest.raises(DamagedStoreError, match="is damaged"):
                read()
        assert tables.get("rows", b"key-0000") == b"value-0000"


@pytest.mark.parametrize("kept", [0, 0.001, 0.1, 0.3, 0.5, 0.9, 0.999])
def test_a_truncated_file_is_reported_and_left_alone(store, as_if_large, kept):
    rewrite(store, lambda data: data[: int(len(data) * kept)])
    size = file_bytes(store)
    with pytest.raises(DamagedStoreError):
        open_tables(store, create=True)
    assert file_bytes(store) == size


@pytest.mark.parametrize("fill", [bytes, random.Random(1).randbytes], ids=["zeros", "noise"])
def test_an_overwritten_file_is_reported(store, fill):
    rewrite(store, lambda data: fill(len(data)))
    with pytest.raises(DamagedStoreError):
        open_tables(store, create=True)


def test_an_audit_reports_a_page_that_would_crash_lmdb(store, as_if_large):
    def zero_a_leaf(data):
        start = data.index(b"value-0300") // 4096 * 4096
        return data[:start] + bytes(4096) + data[start + 4096 :]

    rewrite(store, zero_a_leaf)
    with open_tables(store) as tables, pytest.raises(DamagedStoreError, match="page"):
        tables.audit()


def damage(data, draw):
    """Alter one page past LMDB's two meta pages: all of it, a sector, or one bit."""
    page = 4096 * draw.randrange(2, len(data) // 4096)
    start, size = draw.choice([(page, 4096), (page + 512 * draw.randrange(8), 512), (None, 1)])
    if start is None:
        start = page + draw.choice([draw.randrange(64), draw.randrange(4096)])
        patch = bytes([data[start] ^ 1 << draw.randrange(8)])
    else:
        patch = draw.choice([bytes, draw.randbytes])(size)
    return data[:start] + patch + data[start + size :]


@pytest.mark.parametrize("rounds", [60, pytest.param(2000, marks=pytest.mark.slow)])
def test_random_damage_is_never_served(state_directory, rounds):
    sound, root = (state_directory / "data.mdb").read_bytes(), rebuilt_root(ROWS)
    reported = 0
    for seed in range(rounds):
        (state_directory / "data.mdb").write_bytes(damage(sound, random.Random(seed)))
        try:
            with AuthenticatedState(state_directory) as state:
                assert state.root == root, seed
                for key, value in ROWS.items():
                    with suppress(DamagedStoreError):
                        assert state.get(key) == value, seed
                assert dict(state.scan()) == ROWS, seed
                assert verify_state_proof(root, b"absent", None, state.prove(b"absent"))
                state.audit()
        except DamagedStoreError:
            reported += 1
    assert reported > rounds / 4


@pytest.mark.parametrize("table", [VALUE_LOG, TREE])
def test_rows_with_sound_checksums_but_the_wrong_contents_are_found(state_directory, table):
    with Tables(state_directory, kind="state", version=1, tables=[table]) as tables:
        key, stored = next(tables.scan(table))
        forged = (
            encode_change((decode_change(stored)[0], b"")) if table == VALUE_LOG else stored[:-64]
        )
        tables.write([(table, key, forged)])
    with pytest.raises(DamagedStoreError), AuthenticatedState(state_directory) as state:
        state.audit()


@contextmanager
def no_room_to_grow(directory):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (file_bytes(directory), limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_the_state_loses_nothing_to_a_full_disk(state_directory, tmp_path):
    large = {b"large %d" % number: bytes(100_000) for number in range(30)}
    with AuthenticatedState(state_directory) as state:
        with no_room_to_grow(state_directory), pytest.raises(StoreFullError, match="no room"):
            commit_block(state, large)
        shutil.copytree(state_directory, tmp_path / "stopped")
    with AuthenticatedState(tmp_path / "stopped") as stopped:
        assert dict(stopped.scan()) == ROWS
    with AuthenticatedState(state_directory) as retried:
        assert dict(retried.scan()) == ROWS | large
        retried.audit()


def test_receipts_go_on_after_a_full_disk(tmp_path):
    record = block_record(1, range(5000))
    with ReceiptLog(tmp_path) as log:
        log.append(record)
        with no_room_to_grow(tmp_path), pytest.raises(StoreFullError):
            log.flush()
        assert log.locate(tx_hash(7)) == (1, 7)
    with ReceiptLog(tmp_path) as log:
        assert (log.record(1), log.locate(tx_hash(7))) == (record, (1, 7))


WRITER = """
import sys
from tests.storage.test_faults import write_until_killed
write_until_killed(sys.argv[1])
"""


def changes_at(height):
    draw = random.Random(height)
    return {b"%d" % draw.randrange(300): draw.choice([None, b"%d" % height]) for _ in range(15)}


def write_until_killed(directory):
    shrink_limits(pytest.MonkeyPatch())
    state, log = AuthenticatedState(f"{directory}/state"), ReceiptLog(f"{directory}/receipts")
    state.before_flush = log.flush
    while True:
        height = state.height + 1
        if height > (log.last_height or 0):
            log.append(block_record(height, [height]))
        commit_block(state, changes_at(height))
        print(height, flush=True)


@pytest.mark.parametrize("kills", [3, pytest.param(40, marks=pytest.mark.slow)])
def test_a_killed_writer_leaves_a_whole_recent_block(tmp_path, pytestconfig, kills):
    command = [sys.executable, "-c", WRITER, tmp_path]
    for kill in range(kills):
        with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=pytestconfig.rootpath) as writer:
            reported = [int(writer.stdout.readline()) for _ in range(30 + kill)][-1]
            writer.kill()
        with AuthenticatedState(tmp_path / "state") as state:
            assert state.height >= reported - 2
            merged = {k: v for h in range(1, state.height + 1) for k, v in changes_at(h).items()}
            contents = {key: value for key, value in merged.items() if value is not None}
            assert (dict(state.scan()), state.root) == (contents, rebuilt_root(contents))
            state.audit()
            heights = range(1, state.height + 1)
        with ReceiptLog(tmp_path / "receipts") as log:
            assert log.succeeded([tx_hash(h) for h in heights]) == [(h, 0) for h in heights]
