"""A few small tables, held in memory and made durable by an append-only log in one file.

The file is laid out once and then overwritten in place, so a sync writes no metadata and does not
wait for what else the file system is writing. Each write is a numbered *record*. Now and then a
*checkpoint* record holds all the rows, and the space before it is reused.

A record fills whole sectors, each with a checksum. A power cut leaves a sector old or new, so a
torn last record is incomplete but sound, and is dropped. A bad checksum is always damage. Records
begin on pages of their own, so no write touches a page of a record that is already durable.
"""

import errno
import os
import re
import resource
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from struct import Struct
from typing import NamedTuple, Self
from zlib import crc32

import msgspec

from ledger.primitives.fsync import sync_path
from storage.database.environment import explain
from storage.database.tables import Write
from storage.errors import DamagedStoreError, MissingStoreError, StoreVersionError

SECTOR_BYTES = 512
PAGE_SECTORS = 8
#: A checkpoint follows this many sectors, or twice the last checkpoint if that is more.
CHECKPOINT_AFTER_SECTORS = 1024
INITIAL_SECTORS = 2304

_HEAD = b"ledger log 1\n".ljust(SECTOR_BYTES, b"\0")
#: The record's number, whether it is a checkpoint, its size, and this sector's offset in it.
_PLACE = Struct(">Q?II")
_CHECKSUM_BYTES = 4
_PAYLOAD_BYTES = SECTOR_BYTES - _CHECKSUM_BYTES - _PLACE.size

_decode_writes = msgspec.msgpack.Decoder(list[Write]).decode


class _Record(NamedTuple):
    number: int
    is_checkpoint: bool
    first_sector: int
    end_sector: int
    payload: bytes


class Log:
    def __init__(self, file: Path) -> None:
        self._file = file
        records, self._number = _read_records(file)
        self._rows = _rows_of(records)
        self._checkpoint = range(records[0].first_sector, records[0].end_sector)
        self._end = records[-1].end_sector
        with self._explained():
            self._descriptor = os.open(file, os.O_WRONLY)
        try:
            self._sync()  # a killed process may have left records that are only in the page cache
            _drop_cached_pages(self._descriptor)
            self._write_checkpoint()  # so that a torn last record is never read again
        except BaseException:
            self.close()
            raise

    @classmethod
    def create(cls, file: Path, writes: Iterable[Write] = ()) -> Self:
        """Replace whatever is at `file`, atomically."""
        sectors = _sectors(1, True, msgspec.msgpack.encode(list(writes)))
        unused = [_UNUSED] * INITIAL_SECTORS
        body = [*unused[1:PAGE_SECTORS], *sectors, *unused[PAGE_SECTORS + len(sectors) :]]
        draft = file.with_suffix(".new")
        try:
            draft.write_bytes(_HEAD + b"".join(body))
            sync_path(draft)
            draft.rename(file)
            sync_path(file.parent)
        except OSError as error:
            raise explain(file.parent, error) from error
        return cls(file)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        os.close(self._descriptor)

    def get(self, table: str, key: bytes) -> bytes | None:
        return self._rows.get((table, key))

    def scan(
        self, table: str, start: bytes = b"", *, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        rows = [(key, value) for (name, key), value in self._rows.items() if name == table]
        return (row for row in sorted(rows, reverse=reverse) if reverse or row[0] >= start)

    @property
    def is_full(self) -> bool:
        """Whether the next write will be a checkpoint."""
        appended = self._end - self._checkpoint.stop
        return appended > max(CHECKPOINT_AFTER_SECTORS, 2 * len(self._checkpoint))

    def write(self, writes: Iterable[Write]) -> None:
        """Apply `writes` atomically and durably. After a failure the log must be opened again."""
        changes = _apply(self._rows, writes)
        if self.is_full:
            self._write_checkpoint()
        else:
            self._put(_sectors(self._number + 1, False, msgspec.msgpack.encode(changes)), self._end)

    def replace(self, writes: Iterable[Write]) -> None:
        """Like `write`, but delete all other rows too."""
        self._rows = {}
        _apply(self._rows, writes)
        self._write_checkpoint()

    def _write_checkpoint(self) -> None:
        rows = [(table, key, value) for (table, key), value in self._rows.items()]
        sectors = _sectors(self._number + 1, True, msgspec.msgpack.encode(rows))
        first = PAGE_SECTORS if PAGE_SECTORS + len(sectors) <= self._checkpoint.start else self._end
        self._put(sectors, first)
        self._checkpoint = range(first, self._end)

    def _put(self, sectors: list[bytes], first: int) -> None:
        data, offset = memoryview(b"".join(sectors)), first * SECTOR_BYTES
        with self._explained():
            # This limit can cut a write in the middle of a sector, which would read as damage.
            if 0 <= resource.getrlimit(resource.RLIMIT_FSIZE)[0] < offset + len(data):
                raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
            while data:
                written = os.pwrite(self._descriptor, data, offset)
                data, offset = data[written:], offset + written
        self._sync()
        self._number, self._end = self._number + 1, first + len(sectors)

    def _sync(self) -> None:
        with self._explained():
            getattr(os, "fdatasync", os.fsync)(self._descriptor)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise explain(self._file.parent, error) from error


def read_rows(file: Path) -> dict[tuple[str, bytes], bytes]:
    return _rows_of(_read_records(file)[0])


def _rows_of(records: list[_Record]) -> dict[tuple[str, bytes], bytes]:
    rows: dict[tuple[str, bytes], bytes] = {}
    for record in records:
        _apply(rows, _decode_writes(record.payload))
    return rows


def _apply(rows: dict[tuple[str, bytes], bytes], writes: Iterable[Write]) -> list[Write]:
    """Apply the writes to `rows`, and return them, less the deletions of absent rows."""
    changes: list[Write] = []
    for table, key, value in writes:
        if value is not None:
            rows[table, key] = value
        elif rows.pop((table, key), None) is None:
            continue
        changes.append((table, key, value))
    return changes


def _drop_cached_pages(descriptor: int) -> None:
    """Linux caches a new file in large folios, and a small write would sync a whole folio."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def _read_records(file: Path) -> tuple[list[_Record], int]:
    """Return the records from the last checkpoint on, and the highest record number in the file."""
    whole: dict[int, _Record] = {}
    highest, parts, expected = 0, list[bytes](), None
    for position, sector in _sound_sectors(file):
        number, is_checkpoint, size, offset = _PLACE.unpack_from(sector, _CHECKSUM_BYTES)
        highest = max(highest, number)
        if offset == 0:
            parts = []
        elif (position, number, offset) != expected:
            continue
        parts.append(sector[-_PAYLOAD_BYTES:])
        expected = (position + 1, number, offset + _PAYLOAD_BYTES)
        if number and offset + _PAYLOAD_BYTES >= size:
            start, payload = position + 1 - len(parts), b"".join(parts)[:size]
            end = position + 1 + -len(parts) % PAGE_SECTORS
            whole[number] = _Record(number, is_checkpoint, start, end, payload)
    first = max((each.number for each in whole.values() if each.is_checkpoint), default=None)
    if first is None or not all(number in whole for number in range(first, max(whole))):
        raise DamagedStoreError(file, "a record that was synced is missing")
    return [whole[number] for number in range(first, max(whole) + 1)], highest


def _sound_sectors(file: Path) -> Iterator[tuple[int, bytes]]:
    try:
        data = file.read_bytes()
    except FileNotFoundError:
        raise MissingStoreError(f"there is no log at {file}") from None
    except OSError as error:
        raise explain(file.parent, error) from error
    if re.match(rb"ledger log (?!1\n)\d+\n", data):
        raise StoreVersionError(f"the log at {file} was written by a later version of Ledger")
    if not data.startswith(_HEAD) or len(data) < INITIAL_SECTORS * SECTOR_BYTES:
        raise DamagedStoreError(file, "it is cut short, or is not a log")
    for position in range(1, len(data) // SECTOR_BYTES):
        sector = data[position * SECTOR_BYTES : (position + 1) * SECTOR_BYTES]
        if sector[:_CHECKSUM_BYTES] == _checksum(sector[_CHECKSUM_BYTES:]):
            yield position, sector
        elif position < INITIAL_SECTORS or any(sector):  # a torn extension of a file reads as zeros
            raise DamagedStoreError(file, f"sector {position} is altered")


def _sectors(number: int, is_checkpoint: bool, payload: bytes) -> list[bytes]:
    sectors = [
        _sector(number, is_checkpoint, len(payload), at, payload[at : at + _PAYLOAD_BYTES])
        for at in range(0, len(payload), _PAYLOAD_BYTES)
    ]
    return sectors + [_UNUSED] * (-len(sectors) % PAGE_SECTORS)


def _sector(number: int, is_checkpoint: bool, size: int, offset: int, part: bytes) -> bytes:
    body = _PLACE.pack(number, is_checkpoint, size, offset) + part.ljust(_PAYLOAD_BYTES, b"\0")
    return _checksum(body) + body


def _checksum(body: bytes) -> bytes:
    return crc32(body).to_bytes(_CHECKSUM_BYTES)


_UNUSED = _sector(0, False, 0, 0, b"")
