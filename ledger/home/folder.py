"""A node's folder: config.toml, genesis.json, keys/ and data/.

A validator's home is made in two steps: `create_validator` gives it keys, and `found` or `enlist`
ties it to a chain. That is the only time that it gets an empty chain store. A validator that
started from an empty store a second time could contradict the votes it has forgotten.
"""

import fcntl
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from consensus.validators.committee import NO_SEAT, Committee, Identity
from consensus.validators.curve import GROUP_ORDER, decode_number, times_generator
from ledger.errors import LedgerError
from ledger.formats.genesis import Genesis, Member
from ledger.home.config import Config
from ledger.home.config_file import load_config, render_config
from ledger.home.key_folder import COIN_FILE, TLS_KEY_FILE, VALIDATOR_FILE, KeyFolder
from ledger.home.keys import CoinShare, ValidatorKeys
from ledger.primitives.fsync import make_directory
from ledger.primitives.typos import suggestion
from ledger.util.files import PRIVATE, write_once
from ledger.util.textfile import read_text


class Home:
    def __init__(self, path: Path | str) -> None:
        self.path = Path(path).absolute()
        self.config_path = self.path / "config.toml"
        self.genesis_path = self.path / "genesis.json"
        self.log_path = self.path / "node.log"  # only a testnet's nodes log to a file
        self.control_path = self.path / "control.sock"
        self.ceremony_dir = self.path / "ceremony"
        self.epochs_dir = self.path / "epochs"
        self.keys_dir = self.path / "keys"
        self.keys = KeyFolder(self.keys_dir)
        self.validator_keys_path = self.keys_dir / VALIDATOR_FILE
        self.coin_share_path = self.keys_dir / COIN_FILE
        self.tls_key_path = self.keys_dir / TLS_KEY_FILE
        self.tls_certificate_path = self.keys_dir / "tls-certificate.pem"
        self.data_dir = self.path / "data"
        self.chain_dir = self.data_dir / "chain"
        self.app_dir = self.data_dir / "app"
        self.receipts_dir = self.data_dir / "receipts"
        self.snapshots_dir = self.data_dir / "snapshots"
        self.download_dir = self.snapshots_dir / "download"
        self.mempool_dir = self.data_dir / "mempool"
        #: Any of these may be a mount point, or a link to another disk.
        self.data_folders = (
            self.data_dir,
            self.chain_dir,
            self.app_dir,
            self.receipts_dir,
            self.snapshots_dir,
            self.mempool_dir,
        )
        self._lock_path = self.path / "lock"

    def require_exists(self) -> None:
        if not self.config_path.is_file():
            fix = "`ledger init` makes one"
            if (self.path / "node0").is_dir():
                fix = f"try --home {self.path / 'node0'}"
            raise LedgerError(f"{self.path} is not a node's home: it has no config.toml; {fix}")

    def load_config(self, overrides: Mapping[str, object] | None = None) -> Config:
        """`overrides` has dotted keys, such as `api.listen`. A value of None is left out."""
        self.require_exists()
        return load_config(self.config_path, overrides or {})

    def require_known_peers(self, config: Config, committee: Committee) -> None:
        names = [holder.card.name for holder in committee.holders]
        for name in config.peers.addresses.keys() - names:
            fix = suggestion(name, names) or f"; it has {', '.join(names)}"
            raise LedgerError(
                f"{self.config_path}: peers.addresses: the chain has no {name!r}{fix}"
            )

    def load_genesis(self) -> Genesis:
        if not self.genesis_path.exists():
            self.require_exists()
            raise LedgerError(
                f"{self.path} has no genesis.json yet; `ledger genesis --help` lists the steps"
            )
        return Genesis.load(self.genesis_path)

    def load_keys(self) -> ValidatorKeys:
        return self.keys.validator_keys()

    def load_identity(self, genesis: Genesis) -> Identity:
        """Load the secret keys, and check each against what the genesis says of it."""
        keys = self.load_keys()
        verify_keys = [validator.verify_key for validator in genesis.validators]
        if keys.verify_key not in verify_keys:
            if not self.keys.has_coin_share():  # a newcomer's comes with the change that seats it
                return Identity(NO_SEAT, keys.signing_seed, b"")
            raise LedgerError(
                f"{self.keys.source_of(VALIDATOR_FILE)} is not the key of a validator of "
                f"{genesis.chain_id}"
            )
        index = verify_keys.index(keys.verify_key)
        validator = genesis.validators[index]
        share = self.keys.coin_share()
        if share.genesis_hash != genesis.hash:
            raise LedgerError(
                f"{self.genesis_path} has the hash {genesis.hash.hex()}, but this home was founded "
                f"on {share.genesis_hash.hex()}; a genesis cannot change, so put the original back"
            )
        if _coin_key_of(share) != validator.coin_key:
            raise LedgerError(
                f"{self.keys.source_of(COIN_FILE)} is not the coin share of {validator.name}"
            )
        if read_text(self.tls_certificate_path).split() != validator.tls_certificate.split():
            raise LedgerError(
                f"{self.tls_certificate_path} is not the certificate of {validator.name}"
            )
        return Identity(index, keys.signing_seed, share.secret)

    @contextmanager
    def lock(self) -> Iterator[int]:
        """Keep other processes out, until all that have the yielded descriptor close it or end."""
        self.require_exists()
        with self._lock_path.open("a") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise LedgerError(
                    f"{self.path} is in use by another process; is its node already running?"
                ) from None
            yield file.fileno()

    def is_in_use(self) -> bool:
        """Whether a process holds the lock. This works across containers, and writes nothing."""
        try:
            with self._lock_path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except FileNotFoundError:
            pass
        return False

    def require_node_user(self) -> None:
        """Files that another user leaves here, such as root, would lock the node out."""
        traces = [
            path for path in (self.receipts_dir / "data.mdb", self._lock_path) if path.exists()
        ]
        if traces and (user := traces[0].stat().st_uid) != os.geteuid():
            raise LedgerError(
                f"this node runs as user {user}, who could not use files made by user "
                f"{os.geteuid()}; put `sudo -u '#{user}'` before the command"
            )

    def create_validator(
        self,
        name: str,
        address: str,
        settings: Mapping[str, object],
        passphrase: str | None = None,
        signing_seed: bytes | None = None,
    ) -> Member:
        """Make the folder, its config and its keys. Returns what may be made public."""
        from ledger.formats.certificates import generate_certificate

        keys = ValidatorKeys.generate(signing_seed)
        tls_key, certificate = generate_certificate(keys.verify_key)
        member = Member(
            name=name, address=address, verify_key=keys.verify_key, tls_certificate=certificate
        )
        self._create(settings)
        try:
            self.keys.create(keys, tls_key, passphrase)
        except LedgerError:  # such as an empty passphrase: let the command be run again
            self.config_path.unlink()
            raise
        write_once(self.tls_certificate_path, certificate)
        return member

    def create_observer(self, genesis: Genesis, settings: Mapping[str, object]) -> None:
        self._create(settings)
        write_once(self.genesis_path, genesis.to_json())

    def _create(self, settings: Mapping[str, object]) -> None:
        config = render_config(settings)
        # Empty folders may stand ready, as mount points or links.
        files = [
            path
            for folder in (self.keys_dir, *self.data_folders)
            for path in folder.glob("*")
            if path.is_file()
        ]
        for path in (self.config_path, self.genesis_path, *files):
            if path.exists():
                raise LedgerError(f"{path} already exists; a home is never overwritten")
        make_directory(self.path)
        write_once(self.config_path, config, PRIVATE)  # it may come to hold tokens

    def enlist(self, genesis: Genesis) -> None:
        """Tie a home with new keys to a chain that is running, as a candidate for a seat."""
        from ledger.home.chain_store import create_chain_store

        write_once(self.genesis_path, genesis.to_json())
        create_chain_store(self.chain_dir, genesis.hash)

    def found(self, genesis: Genesis, coin_secret: bytes) -> None:
        """Tie a validator's home to its chain. Safe to repeat, also after an interruption."""
        from ledger.home.chain_store import create_chain_store

        if not self.genesis_path.exists():
            if self.keys.has_coin_share():
                raise LedgerError(f"{self.path} was founded before; put its genesis.json back")
            write_once(self.genesis_path, genesis.to_json())
        elif (present := self.load_genesis()).hash != genesis.hash:
            raise LedgerError(f"{self.path} belongs to another genesis, of {present.chain_id}")
        # The share is written last, so without it this validator cannot have voted yet.
        if self.keys.has_coin_share():
            return
        create_chain_store(self.chain_dir, genesis.hash)
        self.keys.add_coin_share(CoinShare(genesis_hash=genesis.hash, secret=coin_secret))


def _coin_key_of(share: CoinShare) -> bytes | None:
    secret = decode_number(share.secret)
    return times_generator(secret) if 0 < secret < GROUP_ORDER else None
