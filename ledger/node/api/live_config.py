"""The settings of the API that can change while it serves: certificate, token and origins."""

import logging
import ssl
from collections.abc import Callable
from functools import reduce

from ledger.errors import LedgerError
from ledger.home.config import Config
from ledger.home.config_file import SETTINGS
from ledger.home.tls import api_context

RELOADED = ("tls_certificate", "tls_key", "submit_token", "cors_origins")

log = logging.getLogger(__name__)


class LiveConfig:
    def __init__(self, config: Config) -> None:
        self.at_start = config
        self.api = config.api
        #: The listening socket's context. It gives each handshake the latest certificate.
        self.tls_context = self._latest_context = api_context(config.api)
        if self.tls_context:
            self.tls_context.sni_callback = self._use_latest_context

    def reload(self, load: Callable[[], Config]) -> None:
        """Take all of the new values or, if anything is wrong with them, none."""
        try:
            config = load()
            context = api_context(config.api)
            if (context is None) != (self.tls_context is None):
                raise LedgerError("turning TLS on or off needs a restart")
        except LedgerError as error:
            log.error("reloaded nothing: %s", error)
            return
        self._latest_context = context
        self.api = self.api.model_copy(update={key: getattr(config.api, key) for key in RELOADED})
        log.info("reloaded the API's certificate, token and origins")
        running = self.at_start.model_copy(update={"api": self.api})
        if waiting := [key for key in SETTINGS if _value(config, key) != _value(running, key)]:
            log.warning("changing %s needs a restart", ", ".join(waiting))

    def _use_latest_context(self, connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
        assert self._latest_context
        connection.context = self._latest_context


def _value(config: Config, key: str) -> object:
    names = {field.alias: name for name, field in Config.model_fields.items()}
    return reduce(getattr, names.get(key, key).split("."), config)
