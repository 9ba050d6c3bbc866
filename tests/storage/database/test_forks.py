"""A fork reads through an environment of its own, and leaves its parent's readers alone."""

import os

import pytest

from storage.database.tables import Tables

KEYS = [b"%04d" % number for number in range(2000)]


@pytest.fixture
def store(tmp_path):
    with Tables(tmp_path, kind="test", version=1, tables=["rows"], create=True) as store:
        overwrite(store, b"old")
        yield store


def overwrite(store, *values):
    for value in values:
        store.write([("rows", key, value * 20) for key in KEYS])


def fork(store, holds):
    """Return the id of a child that has reopened the store, and succeeds if `holds()`."""
    ready, says_ready = os.pipe()
    if not (pid := os.fork()):
        try:
            store.reopen_in_fork()
            os.close(says_ready)
            os._exit(0 if holds() else 1)
        finally:
            os._exit(2)
    os.close(says_ready)
    os.read(ready, 1)
    os.close(ready)
    return pid


def test_a_fork_keeps_its_rows_while_its_parent_overwrites_them(store):
    written, says_written = os.pipe()
    old = dict.fromkeys(KEYS, b"old" * 20)
    child = fork(store, lambda: os.read(written, 1) and dict(store.scan("rows")) == old)
    overwrite(store, b"one", b"two", b"six", b"ten")
    os.write(says_written, b".")
    assert os.waitpid(child, 0)[1] == 0
    os.close(written)
    os.close(says_written)


def test_a_fork_does_not_end_a_scan_that_its_parent_has_pinned(store):
    rows = store.pinned().scan("rows")
    first = next(rows)
    assert os.waitpid(fork(store, lambda: True), 0)[1] == 0
    overwrite(store, b"one", b"two", b"six", b"ten")
    assert dict([first, *rows]) == dict.fromkeys(KEYS, b"old" * 20)


@pytest.mark.slow
def test_more_forks_than_lmdb_has_reader_slots_can_follow_one_another(store):
    for _ in range(130):
        assert os.waitpid(fork(store, lambda: store.get("rows", KEYS[0])), 0)[1] == 0
