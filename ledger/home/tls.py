"""TLS for the API, and mutual TLS 1.3 between validators.

Links trust the certificates on validators' cards and no other. A peer is known by its certificate,
not its host name, so it can move and keep its card.
"""

import ssl
from collections.abc import Iterable

from consensus.validators.committee import Card
from ledger.errors import LedgerError
from ledger.home.config import ApiConfig
from ledger.home.folder import Home
from ledger.home.key_folder import TLS_KEY_FILE
from ledger.util.metered_tls import MeteredContext
from ledger.util.pem import load_key_pair


def server_context(home: Home, trusted: Iterable[Card]) -> ssl.SSLContext:
    context = _context(ssl.PROTOCOL_TLS_SERVER, home, trusted)
    context.num_tickets = 0  # no resumption: every connection proves its key afresh
    return context


def client_context(home: Home, peer: Card) -> ssl.SSLContext:
    """A context that connects to this one validator only."""
    return _context(ssl.PROTOCOL_TLS_CLIENT, home, [peer])


def api_context(api: ApiConfig) -> ssl.SSLContext | None:
    """Return the API's TLS context, or None if the operator has given it no certificate."""
    certificate, key = api.tls_certificate, api.tls_key
    if certificate is None or key is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        load_key_pair(context, certificate, key)
    except LedgerError as error:
        raise LedgerError(f"cannot serve TLS with {certificate} and {key}: {error}") from None
    return context


def is_certificate_on(card: Card, der: bytes) -> bool:
    return card.certificate == ssl.DER_cert_to_PEM_cert(der)


def _context(protocol: int, home: Home, trusted: Iterable[Card]) -> ssl.SSLContext:
    context = MeteredContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    if certificates := "".join(peer.certificate for peer in trusted):
        context.load_verify_locations(cadata=certificates)
    with home.keys.tls_key_file() as key_path:
        try:
            load_key_pair(context, home.tls_certificate_path, key_path)
        except LedgerError as error:
            key = home.keys.source_of(TLS_KEY_FILE)
            raise LedgerError(f"cannot use {key} for peer links: {error}") from None
    return context
