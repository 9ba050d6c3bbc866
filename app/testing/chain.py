"""A chain of one application, for its author's tests. Blocks and time move only when told to."""

import json
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Self

from msgspec.structs import replace
from nacl.signing import SigningKey
from pydantic import BaseModel

from app.interface import MAX_TX_BYTES, Block, ChainInfo, Query, RawApplication, TxResult
from app.kit.dry_run import DryRun
from app.kit.listing import Scan
from app.kit.values import as_bytes
from app.loader import load_class
from app.testing.determinism import check_determinism
from app.testing.recorder import Recorder
from app.thread import on_application_thread
from ledger.primitives.address import address_of
from ledger.primitives.card import read_card, stand_in_card
from ledger.primitives.codes import Refused
from ledger.primitives.envelope import sign_tx
from ledger.primitives.rules import RULES

if TYPE_CHECKING:
    from ledger.primitives.message import Message

_CHAIN_ID = "local"
_GENESIS_TIME_MS = 1_700_000_000_000


class LocalChain:
    """Runs an application class, or anything that `--app` names, in a temporary folder.

    An exception that a node would turn into the result `Code.CRASHED` is raised to the test
    instead, unless `raise_crashes` is false.
    """

    def __init__(
        self,
        application: type[RawApplication] | str,
        app_state: Any = None,
        *,
        n: int = 4,
        t_s: int = 1,
        t_a: int = 1,
        raise_crashes: bool = True,
    ) -> None:
        application_class = load_class(application) if isinstance(application, str) else application
        if not isinstance(application_class, type):
            raise TypeError("pass the application's class, not an instance")
        names = tuple(f"node{index}" for index in range(n))
        validators = tuple(bytes(_key_of(name).verify_key) for name in names)
        as_in_a_genesis = json.loads(json.dumps(app_state, sort_keys=True))
        chain = ChainInfo(_CHAIN_ID, _GENESIS_TIME_MS, validators, t_s, t_a, as_in_a_genesis, RULES)
        chain = replace(chain, validator_names=names)
        self.chain_id = _CHAIN_ID
        #: The time that the next block will have. Add to it to let time pass.
        self.time_ms = _GENESIS_TIME_MS + 1
        self._raise_crashes = raise_crashes
        self._directory = TemporaryDirectory(prefix="ledger-local-")
        try:
            self._recorder = Recorder(application_class, Path(self._directory.name), chain)
        except BaseException:
            self._directory.cleanup()
            raise

    @property
    def height(self) -> int:
        return len(self._recorder.blocks)

    @property
    def app_hash(self) -> bytes:
        return self._recorder.app_hash

    @property
    def validators(self) -> list[str]:
        """The names of those whom the application has chosen, or else of the founders."""
        chain, chosen = self._recorder.chain, self._recorder.chosen_validators()
        founders = dict(zip(chain.validators, chain.validator_names, strict=True))
        if chosen is None:
            return sorted(founders.values())
        return sorted(
            read_card(card).name if card else founders[key]
            for key, card in chosen.items()
            if card or key in founders
        )

    def submit(self, tx: bytes | str) -> TxResult:
        """Check a transaction as a node would and, if it is admitted, give it a block."""
        verdict = self._recorder.check(_tx_bytes(tx))
        self._surface_crash()
        return verdict if verdict.code else self.block(tx)[0]

    def block(self, *txs: bytes | str) -> list[TxResult]:
        """Execute a block, unchecked: a faulty validator can put anything in one."""
        blocks = self._recorder.blocks
        if self.time_ms <= (blocks[-1].time_ms if blocks else _GENESIS_TIME_MS):
            raise ValueError("a block's time must be later than the one before")
        height, contents = self.height + 1, [_tx_bytes(tx) for tx in txs]
        block_hash = sha256(repr((height, self.time_ms, contents)).encode()).digest()
        results = self._recorder.execute(Block(height, self.time_ms, block_hash, contents))
        self.time_ms += 1
        self._surface_crash()
        return results

    def query(self, path: str, data: bytes | str | BaseModel = b"") -> bytes | None:
        """Return the answer, or raise `Refused`."""
        if isinstance(data, BaseModel):
            data = data.model_dump_json(by_alias=True, round_trip=True)
        result = self._recorder.query(Query(path, as_bytes(data, "a query's data")))
        self._surface_crash()
        if result.code:
            raise Refused(result.log, result.code)
        return result.value

    def scan(self, path: str, prefix: bytes | str = b"") -> dict[bytes, bytes]:
        """Return all that queries of `path` can read, by their data, or raise `Refused`."""
        scan, found = Scan(path, as_bytes(prefix, "a prefix")), {}
        while True:
            page = on_application_thread(self._recorder.host.scan)(scan)
            found.update({item.key: item.value for item in page.items})
            if not page.has_more:
                return found
            scan = replace(scan, after=page.items[-1].key)

    def simulate(self, tx: bytes | str) -> DryRun:
        """Return what `submit` would, with the fee, and change nothing."""
        outcome = on_application_thread(self._recorder.host.dry_run)(_tx_bytes(tx), self.time_ms)
        self._surface_crash()
        return outcome

    def describe(self) -> dict[str, Any]:
        """Return the schemas of the messages and queries, as a node serves them."""
        return on_application_thread(self._recorder.host.describe)()

    def account(self, name: str) -> "LocalAccount":
        """A signer whose key follows from its name. `node0`, `node1`... are the validators."""
        return LocalAccount(self, name)

    @staticmethod
    def address(name: str) -> str:
        """The address of `account(name)`, for use in `app_state`."""
        return address_of(bytes(_key_of(name).verify_key))

    @staticmethod
    def card(name: str) -> str:
        """A validator's card for the key of `account(name)`. No real node would link by it."""
        return stand_in_card(name, _key_of(name))

    def restart(self) -> None:
        """Close the application and open a new instance on the same data."""
        self._recorder.restart()

    def check_determinism(self, replays: int = 2) -> None:
        """Replay the blocks so far in fresh processes. Raises `AssertionError`, naming the first
        transaction whose result or writes differ."""
        check_determinism(self._recorder, replays)

    def close(self) -> None:
        self._recorder.close()
        self._directory.cleanup()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _surface_crash(self) -> None:
        crashes = self._recorder.crashes.copy()
        self._recorder.crashes.clear()
        if crashes and self._raise_crashes:
            raise crashes[0]


class LocalAccount:
    def __init__(self, chain: LocalChain, name: str) -> None:
        self.address = chain.address(name)
        self._chain = chain
        self._key = _key_of(name)

    def sign(
        self, message: "Message", *, nonce: int | None = None, expires_ms: int | None = None
    ) -> bytes:
        """Return a transaction, by default with the nonce that the chain expects next."""
        if nonce is None:
            nonce = int(self._chain.query("/nonce", self.address) or 0)
        chain_id = self._chain.chain_id
        return sign_tx(self._key, message, chain_id=chain_id, nonce=nonce, expires_ms=expires_ms)

    def send(self, message: "Message") -> TxResult:
        return self._chain.submit(self.sign(message))


def _key_of(name: str) -> SigningKey:
    return SigningKey(sha256(f"ledger test account {name}".encode()).digest())


def _tx_bytes(tx: bytes | str) -> bytes:
    tx = as_bytes(tx, "a transaction")
    if not 0 < len(tx) <= MAX_TX_BYTES:
        raise ValueError(f"a node takes transactions of 1 to {MAX_TX_BYTES} bytes, not {len(tx)}")
    return tx
