"""A wallet: one unlocked key, which signs messages and sends them."""

import asyncio
from contextlib import closing
from pathlib import Path
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

from pydantic import ValidationError

from ledger.client.asynchronous import AsyncClient
from ledger.client.blocking import Client, run_on
from ledger.client.submission import Wait
from ledger.models import Receipt, Simulation
from ledger.primitives.accounts import Transfer
from ledger.primitives.envelope import EnvelopeError, RawMessage, sign_tx, without_signature
from ledger.primitives.message import Message, describe_problems
from ledger.wallet.errors import WalletError
from ledger.wallet.keyfile import KeyFile
from ledger.wallet.keyring import Keyring
from ledger.wallet.outbox import Outbox
from ledger.wallet.phrase import key_from_phrase, new_phrase
from ledger.wallet.reading import read_history, read_number
from ledger.wallet.sending import Sender
from ledger.wallet.testnet import find_testnet


class _Queues(NamedTuple):
    """These keep the sends through one client in the order of their calls."""

    for_chain: asyncio.Lock
    for_outbox: asyncio.Lock


class _Key:
    """Get one by `open`, `new` or `restore`. By default it is the user's own or a testnet's."""

    def __init__(self, key_file: KeyFile, passphrase: str | None) -> None:
        self.name = key_file.name
        self.address = key_file.address
        self.path = key_file.path
        self._key = key_file.unlock(passphrase)
        self._queues: WeakKeyDictionary[AsyncClient, _Queues] = WeakKeyDictionary()

    @classmethod
    def open(
        cls, name: str, *, passphrase: str | None = None, directory: Path | str | None = None
    ) -> Self:
        return cls(Keyring.at(directory, find_testnet()).find(name), passphrase)

    @classmethod
    def new(
        cls, name: str, *, passphrase: str, directory: Path | str | None = None
    ) -> tuple[Self, str]:
        """Return the wallet and its recovery phrase, which is stored nowhere."""
        phrase = new_phrase()
        return cls.restore(name, phrase, passphrase=passphrase, directory=directory), phrase

    @classmethod
    def restore(
        cls, name: str, phrase: str, *, passphrase: str, directory: Path | str | None = None
    ) -> Self:
        target = Keyring.at(directory, find_testnet()).directory_for_new(name)
        saved = KeyFile.create(target, name, key_from_phrase(phrase), passphrase or "")
        # Read back, so that nobody is handed an address whose file does not open.
        return cls(KeyFile.read(saved.path), passphrase)

    def sign(
        self,
        message: Message | RawMessage,
        *,
        chain_id: str,
        nonce: int,
        expires_ms: int | None = None,
    ) -> bytes:
        """Return a transaction, with no network and no record of its nonce."""
        try:
            return sign_tx(
                self._key, message, chain_id=chain_id, nonce=nonce, expires_ms=expires_ms
            )
        except EnvelopeError as error:
            raise WalletError(str(error)) from None

    async def _send(
        self, client: AsyncClient, message: Message | RawMessage, wait: Wait, again: bool
    ) -> Receipt:
        queues = self._queues.setdefault(client, _Queues(asyncio.Lock(), asyncio.Lock()))
        async with queues.for_chain:
            chain = await client.chain()
        directory = self.path.parent / "outbox" / self.address / chain.genesis_hash.hex()[:32]
        with closing(Outbox(directory, queues.for_outbox)) as outbox:
            return await Sender(client, outbox, self.address).send(
                lambda nonce: self.sign(message, chain_id=chain.id, nonce=nonce), wait, again
            )

    async def _simulate(self, client: AsyncClient, message: Message | RawMessage) -> Simulation:
        chain = await client.chain()
        nonce, _ = await read_number(client, "/nonce", self.address)
        tx = self.sign(message, chain_id=chain.id, nonce=nonce)
        return await client.simulate(without_signature(tx))


class AsyncWallet(_Key):
    """For an `AsyncClient`. Opening an encrypted key blocks, so do that before serving."""

    async def send(
        self,
        client: AsyncClient,
        message: Message | RawMessage,
        *,
        wait: Wait = "committed",
        again: bool = False,
    ) -> Receipt:
        """Sign with the next nonce and submit. Returns and raises as `AsyncClient.submit` does.

        If the outcome of the same message was never reported, as after a cancellation, this
        finishes that transaction and marks the receipt `duplicate`. `again` makes a new one, and
        so does a send after `receipt` or `wait_for` has shown that the first succeeded.
        """
        return await self._send(client, message, wait, again)

    async def transfer(
        self,
        client: AsyncClient,
        to: str,
        amount: int,
        *,
        wait: Wait = "committed",
        again: bool = False,
    ) -> Receipt:
        return await self._send(client, _transfer(to, amount), wait, again)

    async def simulate(self, client: AsyncClient, message: Message | RawMessage) -> Simulation:
        """Say what `send` would do now. The node gets no signature, so it cannot send it."""
        return await self._simulate(client, message)

    async def balance(self, client: AsyncClient) -> int:
        return (await read_number(client, "/balance", self.address))[0]

    async def history(self, client: AsyncClient, limit: int = 20) -> list[Receipt]:
        """What this wallet sent or was paid, newest first."""
        return await read_history(client, self.address, limit)


class Wallet(_Key):
    """`AsyncWallet` without `await`, for a `Client`."""

    def send(
        self,
        client: Client,
        message: Message | RawMessage,
        *,
        wait: Wait = "committed",
        again: bool = False,
    ) -> Receipt:
        return run_on(client, lambda inner: self._send(inner, message, wait, again))

    def transfer(
        self, client: Client, to: str, amount: int, *, wait: Wait = "committed", again: bool = False
    ) -> Receipt:
        return self.send(client, _transfer(to, amount), wait=wait, again=again)

    def simulate(self, client: Client, message: Message | RawMessage) -> Simulation:
        return run_on(client, lambda inner: self._simulate(inner, message))

    def balance(self, client: Client) -> int:
        return run_on(client, lambda inner: read_number(inner, "/balance", self.address))[0]

    def history(self, client: Client, limit: int = 20) -> list[Receipt]:
        return run_on(client, lambda inner: read_history(inner, self.address, limit))


def _transfer(to: str, amount: int) -> Transfer:
    try:
        return Transfer(to=to, amount=amount)
    except ValidationError as error:
        raise WalletError(f"not a valid transfer: {describe_problems(error)}") from None
