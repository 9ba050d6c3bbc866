"""The log keeps every synced write through any power cut, and tells a torn tail from damage."""

import os
import resource
from random import Random

import pytest

from storage.database.log import (
    CHECKPOINT_AFTER_SECTORS,
    INITIAL_SECTORS,
    PAGE_SECTORS,
    SECTOR_BYTES,
    Log,
)
from storage.errors import DamagedStoreError, MissingStoreError, StoreFullError, StoreVersionError


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fdatasync", lambda _: None)
    return tmp_path / "journal.log"


def rows_in(file):
    with Log(file) as log:
        return dict(log.scan("t"))


def sectors_of(file):
    data = file.read_bytes()
    return [data[at : at + SECTOR_BYTES] for at in range(0, len(data), SECTOR_BYTES)]


def changed(before, after):
    return [at for at, sector in enumerate(after) if before[at : at + 1] != [sector]]


def test_rows_are_read_in_order_and_survive_reopening(file):
    with Log.create(file, [("t", b"b", b"2"), ("other", b"x", b"")]) as log:
        log.write([("t", b"c", b"3"), ("t", b"a", b"1")])
        log.write([("t", b"b", None), ("t", b"never", None)])
    with Log(file) as log:
        assert list(log.scan("t")) == [(b"a", b"1"), (b"c", b"3")]
        assert list(log.scan("t", b"b")) == [(b"c", b"3")]
        assert next(log.scan("t", reverse=True)) == (b"c", b"3")
        assert (log.get("other", b"x"), log.get("t", b"b")) == (b"", None)


def test_a_limit_on_file_sizes_that_falls_inside_a_sector_damages_nothing(file):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with Log.create(file, [("t", b"a", b"1")]) as log:
        before = sectors_of(file)
        log.write([("t", b"b", b"2")])
        next_sector = changed(before, sectors_of(file))[0] + PAGE_SECTORS
        resource.setrlimit(resource.RLIMIT_FSIZE, (next_sector * SECTOR_BYTES + 100, limits[1]))
        try:
            with pytest.raises(StoreFullError, match="no room"):
                log.write([("t", b"c", b"3" * 300)])
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert rows_in(file) == {b"a": b"1", b"b": b"2"}


def test_the_file_does_not_grow_while_the_rows_do_not(file):
    with Log.create(file) as log:
        for number in range(5 * CHECKPOINT_AFTER_SECTORS):
            log.write([("t", b"%d" % (number % 7), b"%d" % number)])
        kept = dict(log.scan("t"))
    assert file.stat().st_size == INITIAL_SECTORS * SECTOR_BYTES
    assert rows_in(file) == kept


@pytest.mark.parametrize("value_bytes", [2_000, 300_000])
def test_a_write_is_whole_or_absent_whichever_of_its_sectors_reach_the_disk(
    file, monkeypatch, value_bytes
):
    """Small values wrap around the file, and large ones extend it. Each cut is built upon."""
    monkeypatch.setattr("storage.database.log.CHECKPOINT_AFTER_SECTORS", 8)
    random, rows, outcomes = Random(value_bytes), {}, set()
    Log.create(file).close()
    for _ in range(20):
        with Log(file) as log:
            for _ in range(random.randint(1, 4)):
                earlier, before = dict(log.scan("t")), sectors_of(file)
                log.write([("t", b"%d" % random.randrange(4), random.randbytes(value_bytes))])
            later, after = dict(log.scan("t")), sectors_of(file)
        written = [at for at in changed(before, after) if any(after[at][4:])]  # not the padding
        lost = random.sample(written, random.choice((0, 1, len(written) // 2)))
        for at in lost:
            after[at] = before[at] if at < len(before) else bytes(SECTOR_BYTES)
        file.write_bytes(b"".join(after))
        rows = rows_in(file)
        assert rows == (earlier if lost else later)
        outcomes.add(bool(lost))
    assert outcomes == {True, False}


@pytest.mark.parametrize("record", [0, 1])
@pytest.mark.parametrize("offset", [0, 5, SECTOR_BYTES - 1])
def test_an_altered_byte_is_damage_even_in_the_last_record(file, record, offset):
    places = []
    with Log.create(file) as log:
        for key in (b"first", b"last"):
            before = sectors_of(file)
            log.write([("t", key, b"vote")])
            places.append(changed(before, sectors_of(file))[0])
    data = bytearray(file.read_bytes())
    data[places[record] * SECTOR_BYTES + offset] ^= 1
    file.write_bytes(data)
    with pytest.raises(DamagedStoreError, match=f"sector {places[record]} is altered"):
        Log(file)


def test_a_lost_write_before_a_later_one_is_damage(file):
    with Log.create(file) as log:
        before = sectors_of(file)
        log.write([("t", b"first", b"vote")])
        [place] = changed(before, sectors_of(file))
        log.write([("t", b"last", b"vote")])
    after = sectors_of(file)
    after[place] = before[place]
    file.write_bytes(b"".join(after))
    with pytest.raises(DamagedStoreError, match="a record that was synced is missing"):
        Log(file)


@pytest.mark.parametrize(
    "harm, error",
    [
        (lambda data: b"", DamagedStoreError),
        (lambda data: data[:-1], DamagedStoreError),
        (lambda data: data[:SECTOR_BYTES] + bytes(len(data) - SECTOR_BYTES), DamagedStoreError),
        (lambda data: data.replace(b"log 1", b"log 2", 1), StoreVersionError),
    ],
)
def test_a_file_that_is_cut_short_zeroed_or_newer_is_refused(file, harm, error):
    Log.create(file).close()
    file.write_bytes(harm(file.read_bytes()))
    with pytest.raises(error):
        Log(file)


def test_a_missing_log_is_not_an_empty_one(file):
    with pytest.raises(MissingStoreError):
        Log(file)
