"""Errors whose message is written for the person who has to act on it."""


class LedgerError(Exception):
    """Base of the errors that Ledger raises on purpose. The message names the cause."""


class HiddenPackageError(LedgerError, ImportError):
    """One of the user's modules has the name of one of ours, and comes first on the path."""


class PassphraseNeededError(LedgerError):
    """None was given, and nobody can be asked for one."""


class RequestError(LedgerError):
    """A node cannot serve a request. `code` and `status` are what its HTTP API answers."""

    code = "bad_request"
    status = 400


class RefusedError(RequestError):
    """The transaction or query was turned down, by the application if `result_code` is set."""

    code = "refused"

    def __init__(self, message: str, result_code: int | None = None) -> None:
        super().__init__(message)
        self.result_code = result_code


class UnauthorizedError(RequestError):
    code = "unauthorized"
    status = 401


class NotFoundError(RequestError):
    """The node knows no such transaction, block or route."""

    code = "not_found"
    status = 404


class PrunedError(RequestError):
    """The node no longer holds that block. A node that prunes less may."""

    code = "pruned"
    status = 410


class TooLargeError(RequestError):
    code = "too_large"
    status = 413


class BusyError(RequestError):
    """A limit is reached. Nothing was done, and the same request may succeed later."""

    code = "busy"
    status = 429


class UnavailableError(RequestError):
    """The node is starting, behind or halted. Nothing was done; another node may serve."""

    code = "unavailable"
    status = 503


class WaitTimeoutError(RequestError):
    """The transaction may still commit."""

    code = "timeout"
    status = 504
