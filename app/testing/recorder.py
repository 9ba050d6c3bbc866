"""Drives an application as a node would, and records what each step of each block did."""

from collections import deque
from collections.abc import Mapping
from pathlib import Path

from msgspec import Struct

from app.errors import ApplicationError
from app.interface import Block, ChainInfo, Query, QueryResult, RawApplication, TxResult
from app.kit.invoker import Writes
from app.loader import host_of
from app.thread import on_application_thread


class RecordedStep(Struct, frozen=True):
    """What a transaction or hook did, or the hash that a block left. `name` says which."""

    name: str
    result: TxResult | None = None
    writes: Writes = {}
    app_hash: str | None = None
    tx: bytes | None = None


class Recorder:
    def __init__(
        self, application_class: type[RawApplication], directory: Path, chain: ChainInfo
    ) -> None:
        self.application_class = application_class
        self.chain = chain
        self.blocks: list[Block] = []
        self.crashes: list[BaseException] = []
        self._directory = directory
        self._writes_by_step: deque[Writes] = deque()
        self.app_hash = b""
        self._start()
        self.steps = [RecordedStep("the genesis", None, self._next_writes(), self.app_hash.hex())]

    @on_application_thread
    def check(self, tx: bytes) -> TxResult:
        return self.application.check_tx(tx)

    @on_application_thread
    def query(self, query: Query) -> QueryResult:
        return self.application.query(query)

    @on_application_thread
    def chosen_validators(self) -> Mapping[bytes, str | None] | None:
        return self.application.chosen_validators()

    @on_application_thread
    def execute(self, block: Block) -> list[TxResult]:
        self._writes_by_step.clear()
        outcome = self.application.finalize_block(block)
        if len(outcome.results) != len(block.txs):
            raise ApplicationError("finalize_block must return one result for each transaction")
        self.application.commit()
        self.blocks.append(block)
        self.app_hash = outcome.app_hash
        where = f"of block {block.height}"
        self.steps.append(RecordedStep(f"begin_block {where}", None, self._next_writes()))
        for index, (tx, result) in enumerate(zip(block.txs, outcome.results, strict=True)):
            name = f"transaction {index} {where}"
            self.steps.append(RecordedStep(name, result, self._next_writes(), tx=tx))
        self.steps.append(RecordedStep(f"end_block {where}", None, self._next_writes()))
        self.steps.append(RecordedStep(f"the app hash {where}", app_hash=self.app_hash.hex()))
        return list(outcome.results)

    def restart(self) -> None:
        on_application_thread(self.application.flush)()
        self.close()
        self._start()

    @on_application_thread
    def close(self) -> None:
        self.application.close()

    @on_application_thread
    def _start(self) -> None:
        """Open a new instance, and replay the blocks that it lacks."""
        self.application = self.application_class()
        self.host = host_of(self.application)
        self.host.open(self._directory, self.chain, save_results=lambda: None)
        self.host.watch(self._writes_by_step.append, self.crashes.append)
        try:
            info = self.application.info()
            self.app_hash = info.app_hash
            if info.height == 0:
                self.app_hash = self.application.init_chain(self.chain)
            else:
                self.host.resume(self.blocks[info.height - 1].time_ms, None)
            for block in self.blocks[info.height :]:
                self.app_hash = self.application.finalize_block(block).app_hash
                self.application.commit()
        except BaseException:
            self.application.close()
            raise

    def _next_writes(self) -> Writes:
        """A raw application's writes cannot be seen; its app hash stands for them."""
        return self._writes_by_step.popleft() if self._writes_by_step else {}
