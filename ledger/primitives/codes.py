"""The result codes of the application kit and the bundled applications, and how to give one."""

from enum import IntEnum

MAX_CODE = 2**32 - 1


class Code(IntEnum):
    """Codes below 100 are Ledger's. An application may use any from 100 up."""

    OK = 0
    REFUSED = 1
    CRASHED = 2
    OVER_LIMIT = 3
    MALFORMED = 4
    UNKNOWN_QUERY = 5
    OUT_OF_GAS = 6

    # These leave a signed transaction's nonce unused.
    BAD_SIGNATURE = 10
    WRONG_CHAIN = 11
    NONCE_USED = 12
    NONCE_AHEAD = 13
    EXPIRED = 14

    UNKNOWN_MESSAGE = 20
    INVALID_MESSAGE = 21

    INSUFFICIENT_FUNDS = 30
    FEE_UNPAID = 31
    NOT_OWNER = 32
    NO_SUCH_KEY = 33


class Refused(Exception):  # noqa: N818
    """Raise this to refuse a transaction or a query. The transaction's writes are undone.

    `log` goes into the receipt, so it must be the same on every node.
    """

    # For a subclass that has its own `__init__`.
    log = "refused"
    code = Code.REFUSED.value

    def __init__(self, log: str, code: int = Code.REFUSED) -> None:
        if not isinstance(log, str):
            raise TypeError(f"a refusal's log is a str, not {type(log).__name__}")
        if not isinstance(code, int) or not 0 < code <= MAX_CODE:
            raise ValueError(f"a refusal's code is an integer from 1 to {MAX_CODE}, not {code!r}")
        super().__init__(log)
        self.log = log
        self.code = int(code)
