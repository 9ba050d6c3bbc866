"""The host of an ABCI application, which runs in another program behind the bridge."""

from collections.abc import Sequence

from app.abci.bridge import AbciApplication
from app.abci.records import AbciAnswer, AbciIdentity, AbciQuery, BlockReport
from app.hosts.base import Guard, Host, Versions
from app.interface import Block, TxResult


class AbciHost(Host):
    application: AbciApplication

    calls_back = True  # the Cosmos SDK does, to look up a block or a receipt
    must_finish_block = True  # or the application must be restarted: see `app.abci.unfinished`
    check_guard = read_guard = Guard.NONE  # the bridge has a time limit of its own

    def resume(self, time_ms: int, report: BlockReport | None) -> None:
        if report:
            self.application.report = report

    def use_versions(self, versions: Versions) -> None:
        self.application.rules = versions.rules

    @property
    def report(self) -> BlockReport:
        return self.application.report

    def choose_batches(
        self, batches: Sequence[Block], origins: Sequence[int], validators: tuple[bytes, ...]
    ) -> list[bool | None]:
        self.application.committee = validators
        return self.application.choose_batches(batches, origins)

    def recheck_txs(self, txs: Sequence[bytes]) -> Sequence[TxResult]:
        return self.application.recheck_txs(txs)

    def identify_abci(self) -> AbciIdentity:
        return self.application.identify()

    def ask_abci(self, query: AbciQuery) -> AbciAnswer:
        return self.application.ask(query)
