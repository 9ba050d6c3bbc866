"""Logged tables behave as plain ones, whenever the process is killed or the store is copied."""

import os
import shutil
from random import Random

import pytest

from storage.database.log import Log
from storage.database.logged import MAX_LOGGED_BYTES, LoggedTables
from storage.database.tables import Tables
from storage.errors import DamagedStoreError, StoreVersionError

LAYOUT = {"kind": "test", "version": 1, "tables": ["a", "b"]}


def logged(path, **options):
    return LoggedTables(path, logged_from_version=1, **LAYOUT, **options)


def contents(store):
    return {(table, key): value for table in "ab" for key, value in store.scan(table)}


def as_if_killed(store, destination):
    shutil.rmtree(destination, ignore_errors=True)
    return shutil.copytree(store.path, destination)


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fdatasync", lambda _: None)
    monkeypatch.setattr("storage.database.log.CHECKPOINT_AFTER_SECTORS", 40)
    with logged(tmp_path / "store", create=True) as store:
        yield store


def test_every_write_is_seen_at_once_after_a_kill_and_in_a_copy(store, tmp_path):
    random, model = Random(1), {}
    for turn in range(60):
        sizes = (None, None, 0, 9, 9, 9, 9, 900, MAX_LOGGED_BYTES + 1)
        rows = {
            (random.choice("ab"), b"%d" % random.randrange(6)): random.choice(sizes) for _ in "xy"
        }
        rows = {row: size if size is None else random.randbytes(size) for row, size in rows.items()}
        store.write((*row, value) for row, value in rows.items())
        model = {row: value for row, value in (model | rows).items() if value is not None}

        in_a = sorted((key, value) for (table, key), value in model.items() if table == "a")
        assert list(store.scan("a", b"2")) == [row for row in in_a if row[0] >= b"2"]
        assert list(store.scan("a", reverse=True)) == in_a[::-1]
        assert [store.get(*row) for row in rows] == list(rows.values())
        if turn % 3 == 0:
            with logged(as_if_killed(store, tmp_path / "killed"), readonly=turn % 2) as restarted:
                assert contents(restarted) == model
        elif turn % 6 == 1:
            with store.frozen() as copy_to:
                copy_to(tmp_path / f"copy{turn}")
            with Tables(tmp_path / f"copy{turn}", **LAYOUT) as copy:
                assert contents(copy) == model


def test_a_row_that_was_moved_does_not_come_back_from_the_log(store, tmp_path):
    store.write([("a", b"key", b"old")])
    store.write([("a", b"key", None), ("b", b"large", bytes(MAX_LOGGED_BYTES))])
    assert b"old" in (store.path / "recent.log").read_bytes()
    with logged(as_if_killed(store, tmp_path / "killed")) as restarted:
        assert restarted.get("a", b"key") is None


def test_small_writes_cost_no_commit_and_closing_leaves_only_lmdb(store):
    store.write([("a", b"first", b"1")])
    before = (store.path / "data.mdb").read_bytes()
    store.write([("a", b"second", b"2")])
    assert (store.path / "data.mdb").read_bytes() == before
    store.close()
    assert not (store.path / "recent.log").exists()
    with Tables(store.path, **LAYOUT) as plain:
        assert contents(plain) == {("a", b"first"): b"1", ("a", b"second"): b"2"}


def test_an_upgrade_keeps_an_older_reader_out_even_after_a_kill(store, tmp_path):
    store.upgrade(2, [])
    with pytest.raises(StoreVersionError, match="has the format 'test 2'"):
        logged(as_if_killed(store, tmp_path / "killed"))


def test_a_write_that_fails_is_not_seen(store, monkeypatch):
    store.write([("a", b"key", b"old")])
    monkeypatch.setattr(Log, "_sync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        store.write([("a", b"key", b"new")])
    assert store.get("a", b"key") == b"old"


@pytest.mark.parametrize("harm", [lambda file: file.unlink(), lambda file: file.write_bytes(b"")])
def test_a_lost_log_is_damage(store, tmp_path, harm):
    store.write([("a", b"key", b"value")])
    harm(as_if_killed(store, tmp_path / "killed") / "recent.log")
    with pytest.raises(DamagedStoreError, match="its last writes are lost"):
        logged(tmp_path / "killed")
