"""Checksummed reads and writes inside one LMDB transaction.

Every stored value ends in a CRC-32 of its table's name, its key and itself. That alone would let a
damaged key pass for an absent one. But a search that was led astray ends next to what misled it,
so every search also checks that the rows on both sides of its end are sound and in order.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import repeat
from operator import add
from pathlib import Path
from struct import Struct
from typing import NamedTuple
from zlib import crc32

import lmdb

from storage.database.environment import FAILURES, explain
from storage.errors import DamagedStoreError

Row = tuple[bytes, bytes]

_pack_checksum = Struct("<I").pack
_CHECKSUM_BYTES = 4
#: The CRC-32 of any bytes followed by their own CRC-32.
_SOUND = 0x2144DF1C


class Table(NamedTuple):
    database: "lmdb._Database"
    checksum_seed: int

    @classmethod
    def open(cls, environment: lmdb.Environment, name: str, *, create: bool) -> "Table":
        return cls(environment.open_db(name.encode(), create=create), crc32(name.encode()))


class View:
    """The tables as they were at one moment. While it is open, LMDB reuses no freed page."""

    def __init__(
        self, path: Path, tables: Mapping[str, Table], transaction: "lmdb.Transaction[bytes]"
    ) -> None:
        self.path = path
        self._tables = tables
        self._transaction = transaction

    def __enter__(self) -> "View":
        return self

    def __exit__(self, *_: object) -> None:
        self._transaction.abort()

    def get(self, table: str, key: bytes) -> bytes | None:
        database, seed = self._tables[table]
        try:
            stored = self._transaction.get(key, None, database)
            if stored is None:
                if self._seek(table, self._transaction.cursor(database), key) == key:
                    raise self._damage(table)
                return None
        except FAILURES as error:
            raise explain(self.path, error) from error
        if crc32(stored, crc32(key, seed)) != _SOUND:
            raise self._damage(table)
        return stored[:-_CHECKSUM_BYTES]

    def present_prefixes(self, table: str, prefixes: Iterable[bytes]) -> list[bytes]:
        """Those of `prefixes` with which some key begins."""
        seek = self._seek
        try:
            cursor = self._transaction.cursor(self._tables[table].database)
            return [prefix for prefix in prefixes if seek(table, cursor, prefix).startswith(prefix)]
        except FAILURES as error:
            raise explain(self.path, error) from error

    def between(
        self, table: str, low: bytes = b"", high: bytes | None = None, *, descending: bool = False
    ) -> Iterator[Row]:
        """The rows with `low <= key < high`."""
        database, seed = self._tables[table]
        try:
            cursor = self._transaction.cursor(database)
            rows = self._down(table, cursor, high) if descending else self._up(table, cursor, low)
            previous = None
            for key, stored in rows:
                in_order = previous is None or (key < previous if descending else key > previous)
                if not in_order or crc32(stored, crc32(key, seed)) != _SOUND:
                    raise self._damage(table)
                if key < low or (high is not None and key >= high):
                    return
                yield key, stored[:-_CHECKSUM_BYTES]
                previous = key
        except FAILURES as error:
            raise explain(self.path, error) from error

    def _up(self, table: str, cursor: "lmdb.Cursor[bytes]", low: bytes) -> Iterable[Row]:
        if low and not (self._seek(table, cursor, low) and cursor.set_range(low)):
            return ()
        return cursor.iternext()

    def _down(self, table: str, cursor: "lmdb.Cursor[bytes]", high: bytes | None) -> Iterable[Row]:
        if high is not None:
            self._seek(table, cursor, high)
            if not cursor.key():
                return ()
        return cursor.iterprev()

    def _seek(self, table: str, cursor: "lmdb.Cursor[bytes]", key: bytes) -> bytes:
        """Return the first key at or after `key`, or b"", and leave the cursor just before it."""
        seed = self._tables[table][1]
        if cursor.set_range(key):
            after, stored = cursor.item()
            if after < key or crc32(stored, crc32(after, seed)) != _SOUND:
                raise self._damage(table)
            has_before = cursor.prev()
        else:
            after, has_before = b"", cursor.last()
        if has_before:
            before, stored = cursor.item()
            if before >= key or crc32(stored, crc32(before, seed)) != _SOUND:
                raise self._damage(table)
        return after

    def _damage(self, table: str) -> DamagedStoreError:
        return DamagedStoreError(self.path, f"a row of table {table!r} is altered or out of place")


class BorrowedView(View):
    """A view whose transaction belongs to someone else, and stays open when this is left."""

    def __exit__(self, *_: object) -> None:
        pass


class Writer(View):
    """Changes that take effect together. Rows are written fastest in the order of their keys."""

    def put(
        self, table: str, keys: Sequence[bytes], values: Sequence[bytes], *, append: bool = False
    ) -> None:
        """`append` is faster still, for ascending keys above all that the table has."""
        database, seed = self._tables[table]
        # Chained maps run without the interpreter, which halves the cost of a row.
        checksums = map(_pack_checksum, map(crc32, values, map(crc32, keys, repeat(seed))))
        rows = zip(keys, map(add, values, checksums), strict=True)
        offered, added = self._transaction.cursor(database).putmulti(rows, append=append)
        if added != offered:
            raise self._damage(table)

    def update(self, table: str, changes: Mapping[bytes, bytes | None]) -> None:
        """Put each value, or delete its key if it is None."""
        keys = sorted(changes)
        values = [value for key in keys if (value := changes[key]) is not None]
        if len(values) < len(keys):
            self.delete(table, [key for key in keys if changes[key] is None])
            keys = [key for key in keys if changes[key] is not None]
        self.put(table, keys, values)

    def existing_values(self, table: str, keys: list[bytes]) -> list[bytes]:
        """The values of those of `keys` that are found. Absence is not checked, unlike in `get`."""
        database, seed = self._tables[table]
        found = self._transaction.cursor(database).getmulti(keys)
        if any(crc32(stored, crc32(key, seed)) != _SOUND for key, stored in found):
            raise self._damage(table)
        return [stored[:-_CHECKSUM_BYTES] for _, stored in found]

    def delete(self, table: str, keys: Iterable[bytes]) -> None:
        database = self._tables[table].database
        for key in keys:
            self._transaction.delete(key, b"", database)

    def clear(self, table: str) -> None:
        self._transaction.drop(self._tables[table].database, delete=False)
