"""What a transaction would do, if it were submitted now and came first in the next block."""

from msgspec import Struct

from app.interface import Event, RawApplication
from app.kit.invoker import Invoker


class DryRun(Struct, frozen=True):
    """A result, with the gas that it used and the fee that the application says it took."""

    code: int
    log: str
    data: bytes
    events: tuple[Event, ...]
    gas_used: int | None
    fee: int | None


def dry_run(application: RawApplication, invoker: Invoker, tx: bytes, time_ms: int) -> DryRun:
    """Check and execute a transaction, and leave no trace of it."""
    invoker.is_dry_run = True
    try:
        result = application.check_tx(tx)
        if not result.code:
            result = invoker.run_and_forget(tx, time_ms)
        gas_used = result.details.gas_used if result.details else None
        fee = sum(invoker.fees) if invoker.fees else None
        return DryRun(result.code, result.log, result.data, result.events, gas_used, fee)
    finally:
        invoker.is_dry_run = False
        invoker.fees.clear()
