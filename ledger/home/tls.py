"""Mutual TLS 1.3 between validators, trusting the certificates in the genesis and nothing else.

A peer is known by its certificate, not its host name, so it can move without a new genesis.
"""

import ssl
from collections.abc import Iterable

from ledger.errors import LedgerError
from ledger.formats.genesis import Genesis, Validator
from ledger.home.folder import Home
from ledger.home.key_folder import TLS_KEY_FILE


def server_context(home: Home, genesis: Genesis) -> ssl.SSLContext:
    context = _context(ssl.PROTOCOL_TLS_SERVER, home, genesis.validators)
    context.num_tickets = 0  # no resumption: every connection proves its key afresh
    return context


def client_context(home: Home, genesis: Genesis, peer_index: int) -> ssl.SSLContext:
    """A context that connects to this one validator only."""
    return _context(ssl.PROTOCOL_TLS_CLIENT, home, [genesis.validators[peer_index]])


def peer_index(genesis: Genesis, der: bytes) -> int | None:
    """The validator whose certificate is exactly this one."""
    pem = ssl.DER_cert_to_PEM_cert(der)
    for index, validator in enumerate(genesis.validators):
        if validator.tls_certificate == pem:
            return index
    return None


def _context(protocol: int, home: Home, trusted: Iterable[Validator]) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(cadata="".join(peer.tls_certificate for peer in trusted))
    try:
        with home.keys.tls_key_file() as key_path:
            context.load_cert_chain(home.tls_certificate_path, key_path, password="")
    except OSError as error:
        reason = (
            "they are damaged or no pair" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise LedgerError(
            f"cannot use {home.keys.source_of(TLS_KEY_FILE)} with {home.tls_certificate_path}: "
            f"{reason}"
        ) from error
    return context
