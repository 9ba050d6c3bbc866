"""The host of an `Application`, whose state the node keeps and can therefore read and fork."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from app.abci.records import BlockReport
from app.hosts.base import Guard, Host, Interruption, Versions
from app.interface import ChainInfo, Query
from app.kit.application import Application, is_brief, open_hosted
from app.kit.description import describe_application
from app.kit.dry_run import DryRun, dry_run
from app.kit.invoker import Writes
from app.kit.listing import Page, Scan, read_page
from ledger.primitives.state_key import OTHER_PATHS_QUERY

#: More transactions than this are described in a reader, even by a bundled application.
_MAX_BRIEF_TXS = 100


class KitHost(Host):
    application: Application

    check_guard = Guard.INTERRUPT
    read_guard = Guard.READER

    def open(self, directory: Path, chain: ChainInfo, save_results: Callable[[], None]) -> None:
        self._invoker = open_hosted(self.application, directory, chain)
        self._chain, self._save_results = chain, save_results
        # The store writes many blocks at once, so results can wait for it. But an author who
        # overrides `info` may report a height that some other store keeps.
        if type(self.application).info is Application.info:
            self._invoker.store.before_flush, self._save_results = save_results, lambda: None

    def resume(self, time_ms: int, report: BlockReport | None) -> None:
        self._invoker.time_ms = time_ms

    def use_versions(self, versions: Versions) -> None:
        if versions.rules != self._chain.rules:
            self.application.chain = self._chain = replace(self._chain, rules=versions.rules)

    def query_guard(self, query: Query) -> Guard:
        """A query needs no reader if it reads one key at most and runs no code of the author's."""
        path = query.path
        is_lookup = path == "/app" or path not in (*self._invoker.answerers, OTHER_PATHS_QUERY)
        return Guard.NONE if is_lookup and is_brief(type(self.application).query) else Guard.READER

    def describe_guard(self, txs: Sequence[bytes]) -> Guard:
        is_few = len(txs) <= _MAX_BRIEF_TXS
        return Guard.NONE if is_few and is_brief(type(self.application)) else Guard.READER

    def scan(self, scan: Scan) -> Page:
        return read_page(self._invoker, self.application.query_paths, scan)

    def dry_run(self, tx: bytes, time_ms: int) -> DryRun:
        return dry_run(self.application, self._invoker, tx, time_ms)

    def describe(self) -> dict[str, Any]:
        return describe_application(self.application, self._invoker)

    def enter_reader(self) -> None:
        self._invoker.store.reopen_in_fork()

    def recover(self) -> None:
        self._invoker.changes.forgive((Interruption, MemoryError))
        self._invoker.forget_effects()

    def watch(
        self, on_writes: Callable[[Writes], None], on_crash: Callable[[BaseException], None]
    ) -> None:
        def apply(writes: Writes) -> None:
            on_writes(writes)
            self._invoker.store.update(writes)

        self._invoker.apply, self._invoker.report_crash = apply, on_crash
