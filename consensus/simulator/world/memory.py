"""A store and a journal in memory. What has been written counts as synced, and survives a crash."""

from collections.abc import Iterable, Iterator

from consensus.chain.store import JOURNAL_TABLES, TABLES, Write


class MemoryStore:
    def __init__(self) -> None:
        self.tables: dict[str, dict[bytes, bytes]] = {
            table: {} for table in TABLES + JOURNAL_TABLES
        }

    def get(self, table: str, key: bytes) -> bytes | None:
        return self.tables[table].get(key)

    def scan(
        self, table: str, start: bytes = b"", *, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]:
        rows = sorted(self.tables[table].items(), reverse=reverse)
        return (row for row in rows if reverse or row[0] >= start)

    def write(self, writes: Iterable[Write]) -> None:
        for table, key, value in writes:
            if value is None:
                self.tables[table].pop(key, None)
            else:
                self.tables[table][key] = value

    def copy(self) -> "MemoryStore":
        twin = MemoryStore()
        twin.tables = {name: dict(rows) for name, rows in self.tables.items()}
        return twin
