"""A store: named tables of ordered, checksummed rows in one directory, with atomic durable writes.

The store records its kind and format version, and opens only as what it is. `get` and `scan` hold
no reader between calls, so that a slow caller cannot make the file grow.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from itertools import groupby
from pathlib import Path
from time import monotonic
from typing import Self
from weakref import WeakSet

import lmdb

from storage.database.environment import (
    DATA_FILE,
    FAILURES,
    copy_environment,
    cover_last_page,
    create_environment,
    explain,
    open_environment,
    reopen_environment,
    require_sound_pages,
)
from storage.database.transactions import BorrowedView, Row, Table, View, Writer
from storage.errors import DamagedStoreError, StoreVersionError

#: A table, a key of 1 to 511 bytes, and its value, or None to delete it.
Write = tuple[str, bytes, bytes | None]

#: The table behind `label`, for callers who change a label together with other rows.
LABELS = "_labels"

#: Writes a compacted copy of a store to the directory that it is given.
Copier = Callable[[Path], None]

_READER_CHECK_INTERVAL_S = 0.1
_FORMAT_KEY = b"_format"
_MAX_PAGE_ROWS = 1024
_MAX_PAGE_BYTES = 1024 * 1024


class Tables:
    """With `create`, a missing store is made. A process can open a store only once at a time.

    A new store has `version`. One that has been upgraded opens too, up to `latest_version`.
    """

    def __init__(
        self,
        path: Path,
        *,
        kind: str,
        version: int,
        tables: Sequence[str],
        latest_version: int = 0,
        create: bool = False,
        readonly: bool = False,
    ) -> None:
        self.path = Path(path)
        self._tables: dict[str, Table] = {}
        self._next_reader_check_s = 0.0
        #: If set, every read goes through this transaction.
        self._pin: lmdb.Transaction[bytes] | None = None
        self._pinned_copies: WeakSet[Tables] = WeakSet()
        self._kind = kind
        store_format = f"{kind} {version}"
        with self._explained():
            if create and not (self.path / DATA_FILE).exists():
                create_environment(self.path, lambda new: self._lay_out(new, store_format, tables))
            self._environment = open_environment(self.path, readonly=readonly)
        try:
            self._open_tables([LABELS])
            self.version = self._require_version(range(version, max(version, latest_version) + 1))
            self._open_tables(tables)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._environment.close()

    def view(self) -> View:
        if self._pin is not None:
            return BorrowedView(self.path, self._tables, self._pin)
        try:
            return View(self.path, self._tables, self._environment.begin())
        except FAILURES as error:
            raise explain(self.path, error) from error

    def pinned(self) -> Self:
        """Return a copy that reads the store as it is now. Until it is dropped, the file grows."""
        pinned = copy(self)
        with self._explained():
            pinned._pin = self._environment.begin()
        self._pinned_copies.add(pinned)
        return pinned

    def reopen_in_fork(self) -> None:
        """In a child process, open the store anew, for reading only and pinned as it is now."""
        # py-lmdb leaves an inherited transaction alone when it is dropped. Closing its environment
        # first would abort it, and so let the parent overwrite pages that it is still reading.
        for pinned in self._pinned_copies:
            del pinned._pin
        with self._explained():
            self._environment = reopen_environment(self._environment, self.path)
            self._open_tables(list(self._tables))
            self._pin = self._environment.begin()

    def get(self, table: str, key: bytes) -> bytes | None:
        with self.view() as view:
            return view.get(table, key)

    def scan(self, table: str, start: bytes = b"", *, reverse: bool = False) -> Iterator[Row]:
        """The rows from `start` up or, with `reverse`, all of them from the last down."""
        return self.between(table, descending=True) if reverse else self.between(table, start)

    def between(
        self, table: str, low: bytes = b"", high: bytes | None = None, *, descending: bool = False
    ) -> Iterator[Row]:
        """The rows with `low <= key < high`. Writes made in the meantime may or may not show."""

        def read_page() -> tuple[list[Row], bool]:  # no cursor may outlive it: see `reopen_in_fork`
            with self.view() as view:
                rows = view.between(table, low, high, descending=descending)
                return _take_page(rows, page_rows, skip=last_key)

        page_rows = 1
        last_key: bytes | None = None
        while True:
            page, is_last = read_page()
            yield from page
            if is_last:
                return
            last_key = page[-1][0]
            low, high = (low, last_key) if descending else (last_key, high)
            page_rows = min(4 * page_rows, _MAX_PAGE_ROWS)

    @contextmanager
    def writer(self) -> Iterator[Writer]:
        """All changes are on disk when the block ends, or none if it raises."""
        self._forget_dead_readers()
        with self._explained(), self._environment.begin(write=True) as transaction:
            yield Writer(self.path, self._tables, transaction)
        cover_last_page(self._environment, self.path)

    def write(self, writes: Iterable[Write]) -> None:
        """Apply `writes` in order, atomically and durably."""
        with self.writer() as writer:
            for table, run in groupby(writes, key=lambda write: write[0]):
                writer.update(table, {key: value for _, key, value in run})

    def upgrade(self, version: int, writes: Iterable[Write]) -> None:
        """Change the version together with the rows that it changes."""
        self.write([*writes, (LABELS, _FORMAT_KEY, f"{self._kind} {version}".encode())])
        self.version = version

    def label(self, name: str) -> bytes | None:
        return self.get(LABELS, name.encode())

    def set_label(self, name: str, value: bytes | None) -> None:
        self.write([(LABELS, name.encode(), value)])

    @contextmanager
    def frozen(self) -> Iterator[Copier]:
        """Hold the store as it is now for copying, even while another process writes to it."""
        with self._explained():
            moment = self._environment.begin()

        def copy_to(path: Path) -> None:
            try:
                copy_environment(self._environment, moment, Path(path))
            except FAILURES as error:
                raise explain(Path(path), error) from error

        with moment:
            yield copy_to

    def audit(self) -> None:
        """Read every page and row, and raise `DamagedStoreError` if one is altered or lost."""
        with self._explained():
            require_sound_pages(self._environment, self.path)
        with self.view() as view:
            for table in self._tables:
                deque(view.between(table), maxlen=0)

    def _forget_dead_readers(self) -> None:
        """A reader that was killed would keep every page freed since from being used again."""
        if monotonic() >= self._next_reader_check_s:
            self._next_reader_check_s = monotonic() + _READER_CHECK_INTERVAL_S
            with self._explained():
                self._environment.reader_check()

    def _lay_out(self, new: lmdb.Environment, store_format: str, names: Sequence[str]) -> None:
        tables = {name: Table.open(new, name, create=True) for name in (LABELS, *names)}
        with new.begin(write=True) as transaction:
            writer = Writer(self.path, tables, transaction)
            writer.update(LABELS, {_FORMAT_KEY: store_format.encode()})

    def _open_tables(self, names: Sequence[str]) -> None:
        with self._explained():
            for name in names:
                self._tables[name] = Table.open(self._environment, name, create=False)

    def _require_version(self, versions: range) -> int:
        found = self.get(LABELS, _FORMAT_KEY)
        if found is None:
            raise DamagedStoreError(self.path, "it does not name its format")
        formats = {f"{self._kind} {version}": version for version in versions}
        if (name := found.decode(errors="replace")) not in formats:
            raise StoreVersionError(
                f"the store at {self.path} has the format {name!r}, "
                f"but this version of Ledger needs {' or '.join(map(repr, formats))}"
            )
        return formats[name]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except FAILURES as error:
            raise explain(self.path, error) from error


def prefix_end(prefix: bytes) -> bytes | None:
    """The lowest key above all that begin with `prefix`, or None if there is none."""
    stem = prefix.rstrip(b"\xff")
    return stem[:-1] + bytes([stem[-1] + 1]) if stem else None


def _take_page(rows: Iterable[Row], max_rows: int, skip: bytes | None) -> tuple[list[Row], bool]:
    """Return the next few rows, and whether they are known to be the last."""
    page, size_bytes = [], 0
    for row in rows:
        if row[0] != skip:
            page.append(row)
            size_bytes += len(row[1])
            if len(page) == max_rows or size_bytes >= _MAX_PAGE_BYTES:
                return page, False
    return page, True
