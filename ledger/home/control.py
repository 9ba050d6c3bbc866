"""The socket in a home, by which its operator speaks to the running validator.

Only the node's own user can open it. A connection carries one request and one reply.
"""

import socket
from collections.abc import Iterator
from contextlib import chdir, contextmanager

import msgspec

from consensus.chain.terms import Terms
from ledger.errors import LedgerError
from ledger.home.folder import Home
from ledger.models import PendingChange

MAX_REQUEST_BYTES = 256 * 1024
TIMEOUT_S = 30
_MAX_PATH_BYTES = 100  # what a socket's address holds on every system


class Approve(msgspec.Struct, tag=True):
    terms: Terms


class Withdraw(msgspec.Struct, tag=True):
    digest: bytes


class Inquire(msgspec.Struct, tag=True):
    pass


Request = Approve | Withdraw | Inquire


class Reply(msgspec.Struct):
    """`changes` is JSON, as in the status."""

    refusal: str | None
    changes: list[str]

    def change(self, digest: bytes) -> PendingChange | None:
        pending = map(PendingChange.model_validate_json, self.changes)
        return next((each for each in pending if each.digest == digest), None)


@contextmanager
def control_address(home: Home) -> Iterator[str]:
    if len(bytes(home.control_path)) <= _MAX_PATH_BYTES:
        yield str(home.control_path)
    else:
        with chdir(home.path):
            yield home.control_path.name


def ask_own_node(home: Home, request: Request) -> Reply:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(TIMEOUT_S)
        try:
            with control_address(home) as address:
                connection.connect(address)
            connection.sendall(msgspec.msgpack.encode(request))
            connection.shutdown(socket.SHUT_WR)
            with connection.makefile("rb") as answer:
                reply = msgspec.msgpack.decode(answer.read(), type=Reply)
        except (FileNotFoundError, ConnectionRefusedError):
            if home.is_in_use():
                raise LedgerError(
                    f"the node of {home.path} is still starting, or is no validator of this release"
                ) from None
            raise LedgerError(f"the node of {home.path} is not running; start it first") from None
        except PermissionError:
            raise LedgerError(f"only the node's own user may use {home.control_path}") from None
        except (OSError, msgspec.DecodeError):
            raise LedgerError(
                "the node gave no answer; `ledger validators list` shows what it has done"
            ) from None
    if reply.refusal:
        raise LedgerError(reply.refusal)
    return reply
