"""A replicated ledger with a pluggable application.

The names in `__all__` are the public API. Each loads when it is first used, so that a program
that only needs the client does not import the application kit.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from app.bundled.accounts import Accounts
    from app.interface import (
        Block,
        BlockResult,
        ChainInfo,
        Event,
        Info,
        Query,
        QueryResult,
        RawApplication,
        TxResult,
    )
    from app.kit.application import Application, answers
    from app.kit.budget import Budget
    from app.kit.json_reader import parse_json
    from app.kit.validators import ChoosesValidators
    from app.signed.application import SignedApplication, handles
    from app.testing.chain import LocalChain
    from ledger.client.asynchronous import AsyncClient
    from ledger.client.blocking import Client
    from ledger.client.errors import (
        FailedError,
        OutcomeUnknownError,
        TooOldError,
        VerificationError,
    )
    from ledger.errors import (
        LedgerError,
        NotFoundError,
        PrunedError,
        RefusedError,
        UnavailableError,
    )
    from ledger.models import Receipt
    from ledger.primitives.accounts import DeleteKey, SetKey, Transfer
    from ledger.primitives.address import address_of
    from ledger.primitives.codes import Code, Refused
    from ledger.primitives.envelope import sign_tx
    from ledger.primitives.message import Address, Message
    from ledger.wallet.wallet import AsyncWallet, Wallet

__all__ = [
    "Accounts",
    "Address",
    "Application",
    "AsyncClient",
    "AsyncWallet",
    "Block",
    "BlockResult",
    "Budget",
    "ChainInfo",
    "ChoosesValidators",
    "Client",
    "Code",
    "DeleteKey",
    "Event",
    "FailedError",
    "Info",
    "LedgerError",
    "LocalChain",
    "Message",
    "NotFoundError",
    "OutcomeUnknownError",
    "PrunedError",
    "Query",
    "QueryResult",
    "RawApplication",
    "Receipt",
    "Refused",
    "RefusedError",
    "SetKey",
    "SignedApplication",
    "TooOldError",
    "Transfer",
    "TxResult",
    "UnavailableError",
    "VerificationError",
    "Wallet",
    "address_of",
    "answers",
    "handles",
    "parse_json",
    "sign_tx",
]

_NAMES_BY_MODULE = {
    "app.bundled.accounts": "Accounts",
    "app.kit.application": "Application answers",
    "app.kit.budget": "Budget",
    "app.kit.json_reader": "parse_json",
    "app.kit.validators": "ChoosesValidators",
    "app.interface": (
        "Block BlockResult ChainInfo Event Info Query QueryResult RawApplication TxResult"
    ),
    "app.signed.application": "SignedApplication handles",
    "app.testing.chain": "LocalChain",
    "ledger.client.asynchronous": "AsyncClient",
    "ledger.client.blocking": "Client",
    "ledger.client.errors": "FailedError OutcomeUnknownError TooOldError VerificationError",
    "ledger.errors": "LedgerError NotFoundError PrunedError RefusedError UnavailableError",
    "ledger.models": "Receipt",
    "ledger.primitives.accounts": "DeleteKey SetKey Transfer",
    "ledger.primitives.address": "address_of",
    "ledger.primitives.codes": "Code Refused",
    "ledger.primitives.envelope": "sign_tx",
    "ledger.primitives.message": "Address Message",
    "ledger.wallet.wallet": "AsyncWallet Wallet",
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names.split()}

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'ledger' has no attribute {name!r}")
        module = _MODULE_OF[name]
        if module.startswith("app."):
            from ledger.util.shadowing import require_own_packages

            require_own_packages("app", "storage")
        value = globals()[name] = getattr(import_module(module), name)
        return value


def __dir__() -> list[str]:
    return __all__
