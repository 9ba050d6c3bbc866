"""What each route takes in its path and query string."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from ledger.models import MAX_SCAN_ITEMS, Hex
from ledger.node.core.service import DEFAULT_WAIT_S

MAX_WAIT_S = 300
MAX_SEARCH_RESULTS = 100
MAX_SEARCH_TAGS = 8

Height = Annotated[int, Field(ge=0, lt=2**63)]


class Params(BaseModel):
    """An unknown parameter is refused: a misspelt `wait` must not quietly promise less."""

    model_config = ConfigDict(extra="forbid", defer_build=True)


class LenientParams(Params):
    """Ignores unknown parameters, which health probes and shared links often add."""

    model_config = ConfigDict(extra="ignore")


class SubmitParams(Params):
    wait: Literal["accepted", "committed"] = "accepted"
    timeout: float = Field(DEFAULT_WAIT_S, gt=0, le=MAX_WAIT_S, description="Seconds to wait")


class BodyParams(Params):
    body: bool = Field(False, description="Put each transaction, also decoded, in its receipt")


class ReceiptParams(BodyParams):
    hash: Hex = Field(min_length=32, max_length=32)
    prove: bool = False


class SearchParams(BodyParams):
    event: list[Annotated[str, Field(pattern="=")]] = Field(
        default=[],
        max_length=MAX_SEARCH_TAGS,
        description="`type.key=value`; repeat it to match any of them, or leave it out for all",
    )
    after: str | None = Field(
        None, pattern=r"^[0-9]{1,15}:[0-9]{1,8}$", description="`HEIGHT:INDEX` of the last one seen"
    )
    order: Literal["asc", "desc"] = "asc"
    limit: int = Field(20, ge=1, le=MAX_SEARCH_RESULTS)


class BlockParams(BodyParams):
    height: str = Field(
        pattern=r"^([0-9]{1,18}|latest|[0-9a-fA-F]{64})$",
        description="A height, `latest`, or a block's hash",
    )
    receipts: bool = False
    offset: int = Field(0, ge=0, description="The first transaction to return")
    limit: int | None = Field(None, ge=0, description="How many to return; all by default")


class HeaderParams(Params):
    height: Height


class StateParams(Params):
    min_height: Height = Field(0, description="Wait until this node has executed that height")


class QueryParams(StateParams):
    path: str
    data: str = Field("", description="Text, or any bytes percent-encoded")
    prove: bool = False


class ScanParams(StateParams):
    path: str
    prefix: str = Field("", description="Text, or any bytes percent-encoded")
    after: str = Field("", description="A key to go on after, written as `prefix` is")
    cursor: str = Field(
        "", pattern=r"^([0-9a-f]{2})*$", description="The `cursor` of the page before, unchanged"
    )
    reverse: bool = False
    limit: int = Field(100, ge=1, le=MAX_SCAN_ITEMS)
    prove: bool = False


class EventParams(Params):
    first: Height | None = Field(None, alias="from", description="The next block by default")
    limit: int | None = Field(None, ge=0, description="Transactions to include for each block")


class FeedParams(Params):
    first: Height = Field(alias="from")


class EpochParams(Params):
    first: Height = Field(0, alias="from", description="The first epoch of the page")


class ChunkParams(Params):
    height: Height
    index: Height
