"""The default application: token transfers, and keys that belong to their first writer.

The state, all of it open to provable queries, with numbers in decimal:

    supply            the sum of all balances, fixed by the genesis
    balance/ADDRESS   absent until the account first holds tokens
    nonce/ADDRESS     how many transactions the account has used
    kv/KEY            a value
    owner/KEY         the address that may change or delete it
"""

import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from app.errors import ApplicationError
from app.interface import ChainInfo, Query, QueryResult
from app.kit.application import brief
from app.kit.values import readable
from app.signed.application import SignedApplication, handles
from ledger.primitives.accounts import MAX_AMOUNT, DeleteKey, SetKey, Transfer
from ledger.primitives.address import AddressError, parse_address
from ledger.primitives.codes import Code, Refused
from ledger.primitives.message import Address, describe_problems

_BALANCE = b"balance/"
_VALUE = b"kv/"
_OWNER = b"owner/"


def _from_digits(value: object) -> object:
    """Cosmos and JavaScript tools put amounts in quotes, since a JSON number may lose digits."""
    if not isinstance(value, str):
        return value
    if not re.fullmatch(r"[0-9]{1,100}", value):
        raise ValueError("must be a whole number, with no sign, separator or unit")
    return int(value)


_Tokens = Annotated[int, Field(ge=0, le=MAX_AMOUNT), BeforeValidator(_from_digits)]


class Fee(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    per_byte: _Tokens
    collector: Address


class AccountsGenesis(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    balances: dict[Address, _Tokens] = {}
    fee: Fee | None = None


def read_accounts_genesis(app_state: Any) -> AccountsGenesis:
    """Check the genesis file's `app_state`. Raises `ApplicationError`, naming the cause."""
    try:
        genesis = AccountsGenesis.model_validate({} if app_state is None else app_state)
    except ValidationError as error:
        raise _bad_genesis(describe_problems(error, AccountsGenesis)) from None
    if genesis.balances and len(genesis.balances) < len(app_state["balances"]):
        raise _bad_genesis("balances has one address twice, in different spellings")
    if sum(genesis.balances.values()) > MAX_AMOUNT:
        raise _bad_genesis(f"the balances add up to more than {MAX_AMOUNT}")
    return genesis


def _bad_genesis(cause: str) -> ApplicationError:
    return ApplicationError(f"the genesis app_state does not suit `accounts`: {cause}")


@brief
class Accounts(SignedApplication):
    """Token transfers, and keys that belong to their first writer. Subclass it to use tokens."""

    name = "accounts"
    query_paths: tuple[str, ...] = ("/balance", "/kv", "/owner", "/supply")

    def open(self, directory: Path, chain: ChainInfo) -> None:
        self.__fee = read_accounts_genesis(chain.app_state).fee
        super().open(directory, chain)

    def genesis(self, app_state: Any) -> None:
        balances = read_accounts_genesis(app_state).balances
        for address, balance in balances.items():
            self.state.set_int(_BALANCE + address.encode(), balance)
        self.state.set_int(b"supply", sum(balances.values()))

    def charge(self, sender: str, tx_bytes: int) -> int | None:
        if self.__fee is None:
            return 0
        fee = self.__fee.per_byte * tx_bytes
        try:
            self.move_tokens(sender, self.__fee.collector, fee)
        except Refused as refusal:
            raise Refused(f"cannot pay the fee: {refusal.log}", Code.FEE_UNPAID) from None
        return fee

    @handles(Transfer)
    def transfer(self, sender: str, message: Transfer) -> None:
        self.move_tokens(sender, message.to, message.amount)
        self.emit("transfer", to=message.to)

    @handles(SetKey)
    def set_key(self, sender: str, message: SetKey) -> None:
        if not self.__exists_and_belongs_to(sender, message.key):
            self.state.set(_OWNER + message.key, sender)
        self.state.set(_VALUE + message.key, message.value)

    @handles(DeleteKey)
    def delete_key(self, sender: str, message: DeleteKey) -> None:
        if not self.__exists_and_belongs_to(sender, message.key):
            raise Refused("there is no such key", Code.NO_SUCH_KEY)
        self.state.delete(_OWNER + message.key)
        self.state.delete(_VALUE + message.key)

    @brief
    def query(self, query: Query) -> QueryResult:
        """Refuse a mistyped address, which would otherwise read as an empty account."""
        if query.path not in ("/balance", "/nonce"):
            return super().query(query)
        try:
            address = parse_address(readable(query.data)).encode()
        except AddressError as error:
            return QueryResult(code=Code.MALFORMED.value, log=str(error))
        if query.prove and address != query.data:
            log = f"a proof needs the address exactly as it is stored: {address.decode()}"
            return QueryResult(code=Code.MALFORMED.value, log=log)
        return super().query(Query(query.path, address, query.prove))

    def move_tokens(self, payer: str, payee: str, amount: int) -> None:
        """The only way that balances change, so the supply never does. Refuses an overdraft."""
        if amount < 0:
            raise Refused("an amount cannot be negative")
        if amount == 0:
            return
        payer_key, payee_key = _BALANCE + payer.encode(), _BALANCE + payee.encode()
        balance = self.state.get_int(payer_key)
        if balance < amount:
            log = f"insufficient funds: {amount} is more than the balance of {balance}"
            raise Refused(log, Code.INSUFFICIENT_FUNDS)
        self.state.set_int(payer_key, balance - amount)
        self.state.set_int(payee_key, self.state.get_int(payee_key) + amount)

    def __exists_and_belongs_to(self, sender: str, key: bytes) -> bool:
        """False for a key that is free. Refuses if it is someone else's."""
        owner = self.state.get(_OWNER + key)
        if owner is not None and owner.decode() != sender:
            raise Refused(f"the key belongs to {owner.decode()}", Code.NOT_OWNER)
        return owner is not None
