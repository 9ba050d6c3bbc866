"""The reads that only an application built on the kit can answer."""

import json
import time

from msgspec.structs import replace

from app.kit.description import describe_application
from app.kit.dry_run import dry_run
from app.kit.listing import read_page
from ledger.executor.executor import Executor
from ledger.executor.messages import (
    DescribeApplication,
    DryRunReply,
    Failure,
    ScanKeys,
    ScanReply,
    Simulate,
)
from ledger.primitives.codes import Refused


def answer_kit_read(
    executor: Executor, request: ScanKeys | Simulate | DescribeApplication
) -> object:
    application = executor.application
    try:
        match request:
            case ScanKeys(scan):
                return ScanReply(executor.height, read_page(application, scan))
            case Simulate(tx):
                outcome = dry_run(application, tx, time.time_ns() // 1_000_000)
                fee = None if outcome.fee is None else hex(outcome.fee)
                return DryRunReply(executor.height, replace(outcome, fee=None), fee)
            case DescribeApplication():
                return json.dumps(describe_application(application), default=str)
    except Refused as refusal:
        return Failure("refused", refusal.log, code=refusal.code)
