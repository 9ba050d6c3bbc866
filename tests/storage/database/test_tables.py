import os
import subprocess
import sys
import tempfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from storage.database import tables as tables_module
from storage.database.tables import Tables
from storage.errors import MissingStoreError, StoreError, StoreVersionError
from tests.storage.support import file_bytes, repeatable

keys = st.lists(st.sampled_from(b"\0a\xff"), min_size=1, max_size=3).map(bytes)
writes = st.tuples(st.sampled_from("ab"), keys, st.none() | st.binary(max_size=4))


def open_tables(path, kind="test", version=1, **options):
    return Tables(path, kind=kind, version=version, tables=("a", "b"), **options)


@settings(repeatable, max_examples=50)
@given(st.lists(st.lists(writes, max_size=25), max_size=3), keys, keys)
def test_tables_behave_like_sorted_dicts(batches, low, high):
    model = {}
    with tempfile.TemporaryDirectory() as path, open_tables(path, create=True) as tables:
        for batch in batches:
            tables.write(batch)
            model.update((key, value) for table, key, value in batch if table == "a")
        rows = sorted(row for row in model.items() if row[1] is not None)
        inside = [row for row in rows if low <= row[0] < high]
        assert tables.get("a", low) == model.get(low)
        assert list(tables.scan("a", low)) == [row for row in rows if row[0] >= low]
        assert list(tables.scan("a", low, reverse=True)) == rows[::-1]
        assert list(tables.between("a", low, high)) == inside
        assert list(tables.between("a", low, high, descending=True)) == inside[::-1]
        tables.audit()


def test_a_write_that_fails_changes_nothing(tmp_path):
    with open_tables(tmp_path, create=True) as tables:
        with pytest.raises(StoreError):
            tables.write([("a", b"k", b"v"), ("b", bytes(512), b"v")])
        assert tables.get("a", b"k") is None


def test_labels_last_and_can_be_removed(tmp_path):
    with open_tables(tmp_path, create=True) as tables:
        tables.set_label("kept", b"")
        tables.set_label("removed", b"1")
        tables.set_label("removed", None)
    with open_tables(tmp_path, create=True) as tables:
        assert (tables.label("kept"), tables.label("removed")) == (b"", None)


def test_a_missing_store_is_not_made_unasked(tmp_path):
    with pytest.raises(MissingStoreError, match="no store at"):
        open_tables(tmp_path / "missing")
    assert not (tmp_path / "missing").exists()


@pytest.mark.parametrize("other", [{"kind": "other"}, {"version": 2}])
def test_a_store_opens_only_as_what_it_is(tmp_path, other):
    open_tables(tmp_path, create=True).close()
    with pytest.raises(StoreVersionError, match="'test 1'"):
        open_tables(tmp_path, create=True, **other)


def test_closed_and_read_only_stores_refuse_with_a_store_error(tmp_path):
    open_tables(tmp_path, create=True).close()
    with open_tables(tmp_path, readonly=True) as tables, pytest.raises(StoreError):
        tables.write([("a", b"k", b"v")])
    with pytest.raises(StoreError):
        tables.get("a", b"k")


def test_a_paused_scan_does_not_make_the_file_grow(tmp_path):
    with open_tables(tmp_path, create=True) as tables:
        tables.write([("a", b"1", b""), ("a", b"2", b"")])
        scan = tables.scan("a")
        next(scan)
        for _ in range(50):
            tables.write([("b", b"k", bytes(100_000))])
        assert file_bytes(tmp_path) < 1_000_000
        assert list(scan) == [(b"2", b"")]


def test_a_sound_file_that_ends_before_its_last_page_opens(tmp_path, monkeypatch):
    monkeypatch.setattr(tables_module, "cover_last_page", lambda *_: None)  # As if killed first.
    with open_tables(tmp_path, create=True) as tables:
        for _ in range(5):
            tables.write([("a", b"k", b"v")])
        tables.write([("a", b"big", bytes(99_000)), ("b", b"k", b"v"), ("a", b"big", None)])
        last_page = tables._environment.info()["last_pgno"]
    assert file_bytes(tmp_path) <= last_page * os.sysconf("SC_PAGE_SIZE")
    with open_tables(tmp_path) as tables:
        assert tables.get("b", b"k") == b"v"


COPIER = """
import sys
from storage.database.tables import Tables
with Tables(sys.argv[1], kind="test", version=1, tables="ab", readonly=True).frozen() as copy_to:
    copy_to(sys.argv[2])
"""


def test_another_process_copies_a_store_in_use_consistently(tmp_path):
    with open_tables(tmp_path / "live", create=True) as tables:
        tables.write([("a", b"k", b"0"), ("b", b"k", b"0")])
        command = [sys.executable, "-c", COPIER, tmp_path / "live", tmp_path / "copy"]
        with subprocess.Popen(command) as copier:
            while copier.poll() is None:
                value = os.urandom(8)
                tables.write([("a", b"k", value), ("b", b"k", value)])
        assert copier.returncode == 0
        with pytest.raises(StoreError, match="already a store"), tables.frozen() as copy_to:
            copy_to(tmp_path / "copy")
    with open_tables(tmp_path / "copy") as copy:
        assert copy.get("a", b"k") == copy.get("b", b"k") is not None


def test_a_copy_is_of_the_moment_at_which_the_store_was_frozen(tmp_path):
    with open_tables(tmp_path / "live", create=True) as tables:
        tables.write([("a", b"k", b"before")])
        with tables.frozen() as copy_to:
            tables.write([("a", b"k", b"after")])
            copy_to(tmp_path / "copy")
    with open_tables(tmp_path / "copy") as copy:
        assert copy.get("a", b"k") == b"before"


def test_a_killed_reader_does_not_make_the_store_grow(tmp_path, monkeypatch):
    monkeypatch.setattr("storage.database.tables._READER_CHECK_INTERVAL_S", 0)
    killed = COPIER.replace("copy_to(sys.argv[2])", "import os; os.kill(os.getpid(), 9)")
    with open_tables(tmp_path, create=True) as tables:
        assert subprocess.run([sys.executable, "-c", killed, tmp_path]).returncode == -9
        for _ in range(100):
            tables.write([("a", b"k", os.urandom(50_000))])
    assert file_bytes(tmp_path) < 1_000_000
