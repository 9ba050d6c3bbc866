"""Tables whose small writes go to a log first, and from there into LMDB many at a time.

The log holds a random *generation* id, and its rows count only while LMDB holds the same id. The
commit that moves the rows into LMDB also changes LMDB's id, so they are never applied twice. A
store that was closed cleanly has neither an id nor a log.
"""

import secrets
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from operator import itemgetter
from pathlib import Path
from typing import Any

from storage.database.layers import flatten
from storage.database.log import Log, read_rows
from storage.database.tables import LABELS, Copier, Tables, Write
from storage.database.transactions import Row
from storage.errors import DamagedStoreError, MissingStoreError, StoreError

#: A larger write goes straight to LMDB, so that it is written once.
MAX_LOGGED_BYTES = 64 * 1024

_GENERATION = b"_generation"
_KEPT, _DELETED = b"+", b"-"  # the first byte of a value in the log
_READ_ATTEMPTS = 5  # a log that another process is writing can look damaged

_Rows = dict[tuple[str, bytes], bytes | None]


class LoggedTables(Tables):
    """Only `get` and `scan` see the log's rows. A store below `logged_from_version` has no log."""

    def __init__(self, path: Path, *, logged_from_version: int, **options: Any) -> None:
        self._file = Path(path) / "recent.log"
        self._logged_from_version = logged_from_version
        self._recent: _Rows = {}
        self._log: Log | None = None
        self._generation = b""
        self._writing = threading.Lock()
        super().__init__(path, **options)
        try:
            generation, rows = self._read_log()
            self._recent = _unmoved(self.get(LABELS, _GENERATION), generation, rows)
            if not options.get("readonly"):
                self._retire_log()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._log:
            self._log.close()
            self._log = None
            with suppress(StoreError, OSError):  # then the log stays, and nothing is lost
                self._retire_log()
        super().close()

    def get(self, table: str, key: bytes) -> bytes | None:
        recent = self._recent
        return recent[table, key] if (table, key) in recent else super().get(table, key)

    def scan(self, table: str, start: bytes = b"", *, reverse: bool = False) -> Iterator[Row]:
        recent = [
            (key, value)
            for (name, key), value in self._recent.copy().items()
            if name == table and (reverse or key >= start)
        ]
        moved = super().scan(table, start, reverse=reverse)
        yield from flatten(sorted(recent, reverse=reverse), moved, reverse=reverse)

    def write(self, writes: Iterable[Write]) -> None:
        rows = {(table, key): value for table, key, value in writes}
        size_bytes = sum(len(key) + len(value or b"") for (_, key), value in rows.items())
        with self._writing:
            if size_bytes > MAX_LOGGED_BYTES or self.version < self._logged_from_version:
                self._move(rows)
                return
            if self._log is None:
                self._log = Log.create(self._file)
                self._move({})
            elif self._recent and self._log.is_full:
                self._move({})
            logged = [(*row, _DELETED if v is None else _KEPT + v) for row, v in rows.items()]
            if self._recent:
                self._log.write(logged)
            else:
                self._log.replace([(LABELS, _GENERATION, self._generation), *logged])
            self._recent.update(rows)

    def upgrade(self, version: int, writes: Iterable[Write]) -> None:
        """Commit the new version to LMDB at once, since opening a store looks for it only there."""
        super().upgrade(version, writes)
        with self._writing:
            self._move({})

    @contextmanager
    def frozen(self) -> Iterator[Copier]:
        """Read the log before freezing LMDB, so that rows moved in between are still copied."""
        generation, rows = self._read_log()

        def copy_to(path: Path) -> None:
            copy_moved_to(path)
            with Tables(
                path, kind=self._kind, version=self.version, tables=[*self._tables]
            ) as copy:
                unmoved = _unmoved(copy.get(LABELS, _GENERATION), generation, rows)
                copy.write(_writes(unmoved | {(LABELS, _GENERATION): None}))

        with super().frozen() as copy_moved_to:
            yield copy_to

    def _read_log(self) -> tuple[bytes | None, _Rows]:
        """Return the log's generation and rows, or nothing if LMDB names no generation."""
        for attempts_left in reversed(range(_READ_ATTEMPTS)):
            if super().get(LABELS, _GENERATION) is None:
                break
            try:
                rows = read_rows(self._file)
            except (MissingStoreError, DamagedStoreError) as error:
                if not attempts_left:
                    raise DamagedStoreError(
                        self.path, f"its last writes are lost: {error}"
                    ) from None
            else:
                generation = rows.pop((LABELS, _GENERATION), None)
                return generation, {
                    row: v[1:] if v[:1] == _KEPT else None for row, v in rows.items()
                }
        return None, {}

    def _move(self, rows: _Rows) -> None:
        """Commit the log's rows and then these to LMDB, in one transaction."""
        if self._log and (self._recent or not self._generation):
            self._generation = secrets.token_bytes(8)
            rows = rows | {(LABELS, _GENERATION): self._generation}
        super().write(_writes(self._recent | rows))
        self._recent = {}

    def _retire_log(self) -> None:
        if super().get(LABELS, _GENERATION) is not None:
            self._move({(LABELS, _GENERATION): None})
        self._file.unlink(missing_ok=True)


def _unmoved(named: bytes | None, generation: bytes | None, rows: _Rows) -> _Rows:
    return rows if named == generation else {}


def _writes(rows: _Rows) -> list[Write]:
    """Sort the rows by table, so that each table is updated in one call."""
    return sorted(((*row, value) for row, value in rows.items()), key=itemgetter(0))
