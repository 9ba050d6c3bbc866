"""Applications whose transactions are signed, typed messages.

A transaction passes the envelope's checks (signature, chain, nonce, expiry), or has no effect at
all. From there on its nonce is spent, and then its fee, whatever its handler decides.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from app.errors import ApplicationError
from app.interface import Block, BlockResult, ChainInfo, Event, TxResult
from app.kit.application import Application
from app.kit.budget import MeteredState
from app.kit.failures import halt_on_machine_failure
from app.kit.marks import Mark, Method
from app.signed.messages import describe_message, require_standard_parsing
from app.signed.signatures import SignatureCache
from ledger.primitives.codes import Code, Refused
from ledger.primitives.envelope import Envelope, EnvelopeError, read_tx, without_signature
from ledger.primitives.message import Message, describe_problems
from ledger.primitives.rules import FIRST_NONCE_NEEDS_FEE
from ledger.primitives.typos import suggestion

#: How far past a sender's next nonce a node admits, so that many transactions can be in flight.
NONCE_WINDOW = 65_536

_NONCE_PREFIX = b"nonce/"
_HANDLES = Mark("handles", ("sender", "message"))


def handles(message_class: type[Message], *, from_height: int = 0) -> Callable[[Method], Method]:
    """Mark the method `(self, sender, message)` that executes messages of this class.

    Before `from_height` the message is unknown, as it was before the method was written.
    """
    if not (isinstance(message_class, type) and issubclass(message_class, Message)):
        raise TypeError("write @handles(SomeMessage), naming a subclass of ledger.Message")
    return _HANDLES.put(message_class.__name__, (message_class, from_height))


class _Handler(NamedTuple):
    run: Callable[[str, Message], object]
    message_class: type[Message]
    from_height: int


class SignedApplication(Application):
    """Subclass this and mark a method with `@handles` for each kind of message."""

    def charge(self, sender: str, tx_bytes: int) -> int | None:
        """Take a fee, or raise `Refused`. The fee stays paid even if the handler refuses.

        Return the amount, for dry runs to show.
        """
        return None

    def charge_gas(self, sender: str, gas_used: int) -> int | None:
        """The same, after the handler and whether or not it refused. It needs a `budget`."""
        return None

    def open(self, directory: Path, chain: ChainInfo) -> None:
        require_standard_parsing()
        marked = _HANDLES.find(self, SignedApplication)
        self.__handlers = {
            message_type: _Handler(method, *detail)
            for message_type, (method, detail) in marked.items()
        }
        self.__signatures = SignatureCache()
        if self.query_paths is not None:
            self.query_paths = (*self.query_paths, "/nonce")
        super().open(directory, chain)
        self._invoker.changes.reserve(_NONCE_PREFIX)
        self._invoker.messages = {name: detail for name, (_, detail) in marked.items()}
        self.__has_budget = isinstance(self._invoker.changes, MeteredState)
        if not self.__has_budget and type(self).charge_gas is not SignedApplication.charge_gas:
            self.close()
            raise ApplicationError(
                f"{type(self).__name__} has charge_gas, so it needs `budget = Budget(GAS)` too"
            )

    def check(self, tx: bytes) -> None:
        # The handler does not run: the sender's earlier transactions may still be in flight.
        envelope, _ = self.__authenticate(tx, NONCE_WINDOW)
        self.charge(envelope.sender, len(tx))
        message_class = self.__handler(envelope, self.height + 1).message_class
        try:
            message_class.model_validate_json(envelope.body)
        except ValidationError as error:
            raise _invalid(envelope, f": {describe_problems(error, message_class)}") from None

    def execute(self, tx: bytes) -> Any:
        envelope, nonce_key = self.__authenticate(tx, 0)
        self._invoker.changes.set_reserved(nonce_key, b"%d" % (envelope.nonce + 1))
        self._invoker.events.add_own(Event("tx", (("sender", envelope.sender),)))
        # Keys cost nothing to make, so one that has never paid must leave nothing in the state.
        if envelope.nonce or FIRST_NONCE_NEEDS_FEE not in self.chain.rules:
            self._invoker.settle()
        self._invoker.note_fee(self.charge(envelope.sender, len(tx)))
        self._invoker.settle()
        if self.__has_budget:
            self._invoker.charge_gas = partial(self.charge_gas, envelope.sender)
        handler = self.__handler(envelope, self.height)
        try:
            message = handler.message_class.model_validate_json(envelope.body)
        except ValidationError:
            raise _invalid(envelope) from None  # pydantic's wording varies by version
        return handler.run(envelope.sender, message)

    def check_txs(self, txs: Sequence[bytes]) -> Sequence[TxResult]:
        self.__signatures.verify_ahead(txs)
        return super().check_txs(txs)

    def finalize_block(self, block: Block) -> BlockResult:
        self.__signatures.verify_ahead(block.txs)
        return super().finalize_block(block)

    def describe_tx(self, tx: bytes) -> dict[str, Any] | None:
        try:
            envelope = read_tx(tx)
        except EnvelopeError:
            return None
        return {
            "type": envelope.type,
            "sender": envelope.sender,
            "chain_id": envelope.chain_id,
            "nonce": envelope.nonce,
            "expires_ms": envelope.expires_ms,
            "message": self.__describe_message(envelope),
        }

    def __describe_message(self, envelope: Envelope) -> dict[str, Any] | None:
        try:
            message_class = self.__handler(envelope, self.height + 1).message_class
            return describe_message(message_class.model_validate_json(envelope.body))
        except BaseException as error:  # validators are the author's code
            halt_on_machine_failure(error)
            return None

    def __authenticate(self, tx: bytes, window: int) -> tuple[Envelope, bytes]:
        """Check the envelope, and return it with the key of its sender's nonce."""
        try:
            envelope = read_tx(tx)
        except EnvelopeError as error:
            raise Refused(str(error), Code.MALFORMED) from None
        if envelope.chain_id != self.chain.chain_id:
            log = f"signed for the chain {envelope.chain_id!a}, not {self.chain.chain_id!a}"
            raise Refused(log, Code.WRONG_CHAIN)
        if not self.__signatures.verify(tx) and not (
            self._invoker.is_dry_run and tx == without_signature(tx)
        ):
            raise Refused("the signature is not valid", Code.BAD_SIGNATURE)
        nonce_key = _NONCE_PREFIX + envelope.sender.encode()
        expected = self.state.get_int(nonce_key)
        if envelope.nonce < expected:
            log = f"nonce {envelope.nonce} is used; the sender's next is {expected}"
            raise Refused(log, Code.NONCE_USED)
        if envelope.nonce > expected + window:
            log = f"nonce {envelope.nonce} is too early; the sender's next is {expected}"
            raise Refused(log, Code.NONCE_AHEAD)
        time_ms = self._invoker.time_ms
        if envelope.expires_ms is not None and envelope.expires_ms < time_ms:
            log = f"expired at {envelope.expires_ms} ms; the chain's time is {time_ms} ms"
            raise Refused(log, Code.EXPIRED)
        return envelope, nonce_key

    def __handler(self, envelope: Envelope, height: int) -> _Handler:
        handler = self.__handlers.get(envelope.type)
        if handler is None or height < handler.from_height:
            log = f"unknown message type {envelope.type!a}"
            if not self._invoker.is_executing:  # in a block, an upgrade would change old results
                known = [
                    name for name, each in self.__handlers.items() if each.from_height <= height
                ]
                log += f"; use one of {', '.join(sorted(known))}{suggestion(envelope.type, known)}"
            raise Refused(log, Code.UNKNOWN_MESSAGE)
        return handler


def _invalid(envelope: Envelope, detail: str = "") -> Refused:
    return Refused(f"not a valid {envelope.type} message{detail}", Code.INVALID_MESSAGE)
