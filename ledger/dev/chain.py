"""The folder of a development chain: a testnet of one, which any application may run."""

import os
import shutil
from pathlib import Path
from typing import Any

from app.loader import only_application_in
from ledger.dev.sources import source_of
from ledger.errors import LedgerError
from ledger.formats.genesis import Genesis
from ledger.home.config import Config
from ledger.home.folder import Home
from ledger.testnet.making import DEV_CHAIN_PREFIX, LOCAL_ORIGINS, create_testnet, listen_addresses
from ledger.testnet.reuse import is_testnet, open_testnet
from ledger.testnet.supervisor import require_free_ports
from ledger.util.hostport import HostPort, HostPortError


class DevChain:
    """`app` is a resolved spec, a file's path alone, or None for the one that the chain has."""

    def __init__(self, directory: Path, app: str | None, base_port: int, app_state: Any) -> None:
        self.directory = directory
        self.home = Home(directory / "node0")
        ((api, peers),) = listen_addresses(base_port, 1)
        self._api = _address_in("LEDGER_API_LISTEN") or api
        self._peers = _address_in("LEDGER_PEERS_LISTEN") or peers
        self._base_port = base_port
        self._app_state = app_state
        self._founding_app = self._read_founding_app()
        self.app = app or self._founding_app or "accounts"

    @property
    def exists(self) -> bool:
        return is_testnet(self.directory)

    def require_idle(self) -> None:
        if self.exists:
            with self.home.lock():
                pass  # says "already running" before the ports would say "in use"
        require_free_ports([self._api, self._peers])

    def require_as_asked(self) -> None:
        """Refuse an application or a state other than the one that the chain was made with."""
        if self._founding_app is None:
            return
        advice = "Start anew with --reset, or give another --dir."
        if source_of(self.app) != source_of(self._founding_app):
            raise LedgerError(f"{self.directory} holds a chain of {self._founding_app}. {advice}")
        if self._app_state is not None:
            try:
                open_testnet(self.directory, {"app_state": self._app_state})
            except LedgerError:
                raise LedgerError(f"{self.directory} has another --app-state. {advice}") from None

    def reset(self) -> None:
        """Delete the chain, but keep the wallets, so that their addresses stay the same."""
        if self.exists:
            with self.home.lock():
                shutil.rmtree(self.home.path)
                (self.directory / "genesis.json").unlink()

    def prepare(self) -> None:
        """Find the application's class, and make the chain if there is none."""
        if self.app.endswith(".py"):
            self.app = only_application_in(self.app)
        if not self.exists:
            create_testnet(
                self.directory,
                nodes=1,
                app=self.app,
                base_port=self._base_port,
                app_state=self._app_state,
                for_development=True,
            )

    def load_config(self) -> Config:
        overrides = {
            "app": self.app,
            "api.listen": str(self._api),
            "api.cors_origins": [*self.home.load_config().api.cors_origins, *LOCAL_ORIGINS],
            "peers.listen": str(self._peers),
            "storage.keep_blocks": 0,  # a reload needs them all
            "storage.snapshot_interval": 0,
            "log.level": "debug",  # at which the application's process logs every crash
        }
        return self.home.load_config(overrides)

    def _read_founding_app(self) -> str | None:
        if not self.exists:
            return None
        genesis = Genesis.load(self.directory / "genesis.json")
        if not genesis.chain_id.startswith(DEV_CHAIN_PREFIX) or len(genesis.validators) > 1:
            raise LedgerError(
                f"`ledger dev` rewrites a chain's results, and it did not make the one in "
                f"{self.directory}. Give another --dir."
            )
        return self.home.load_config().app


def _address_in(variable: str) -> HostPort | None:
    """Read a setting early, since the ports are checked before there is a home to load it from."""
    try:
        return HostPort.parse(os.environ[variable]) if variable in os.environ else None
    except HostPortError as error:
        raise LedgerError(f"the environment variable {variable}: {error}") from None
