"""Drives an application as a node would, and records what each step of each block did."""

from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TypeVar

from msgspec import Struct

from app.errors import ApplicationError
from app.interface import Block, ChainInfo, Query, QueryResult, RawApplication, TxResult
from app.kit.application import Application, resume_at
from app.kit.invoker import Invoker
from app.thread import on_application_thread

Result = TypeVar("Result")
Writes = dict[bytes, bytes | None]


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
        self.writes_by_step: deque[Writes] = deque()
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
    def read(self, function: Callable[..., Result], *arguments: object) -> Result:
        """Call one of the kit's functions that take the application first."""
        return function(self.application, *arguments)

    @on_application_thread
    def execute(self, block: Block) -> list[TxResult]:
        self.writes_by_step.clear()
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
        if isinstance(self.application, Application):
            self.application._invoker_class = partial(_WatchedInvoker, self)
        self.application.open(self._directory, self.chain)
        try:
            info = self.application.info()
            self.app_hash = info.app_hash
            if info.height == 0:
                self.app_hash = self.application.init_chain(self.chain)
            else:
                resume_at(self.application, self.blocks[info.height - 1].time_ms)
            for block in self.blocks[info.height :]:
                self.app_hash = self.application.finalize_block(block).app_hash
                self.application.commit()
        except BaseException:
            self.application.close()
            raise

    def _next_writes(self) -> Writes:
        """A raw application's writes cannot be seen; its app hash stands for them."""
        return self.writes_by_step.popleft() if self.writes_by_step else {}


class _WatchedInvoker(Invoker):
    """Shows the recorder each step's writes and exceptions."""

    def __init__(
        self, recorder: Recorder, application: Application, directory: Path, chain: ChainInfo
    ) -> None:
        super().__init__(application, directory, chain)
        self._recorder = recorder

    def _apply(self, writes: Writes) -> None:
        self._recorder.writes_by_step.append(writes)
        super()._apply(writes)

    def _report_crash(self, error: BaseException) -> None:
        self._recorder.crashes.append(error)
