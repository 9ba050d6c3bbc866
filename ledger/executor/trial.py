"""Trying an application on a genesis before a chain is founded on the two."""

import tempfile
from collections.abc import Sequence
from contextlib import closing
from copy import deepcopy
from pathlib import Path

from app.errors import ApplicationError
from app.interface import ChainInfo
from app.loader import load_application
from ledger.formats.genesis import Member, Terms


def is_socket_app(spec: str) -> bool:
    return spec.startswith(("tcp://", "unix://"))


def try_application(spec: str, terms: Terms, members: Sequence[Member]) -> None:
    """Load the application and start a chain with it in a scratch folder."""
    application = load_application(spec)
    if is_socket_app(spec):
        return  # it has one store, its real one
    verify_keys = tuple(member.verify_key for member in members)
    chain = ChainInfo(
        terms.chain_id, terms.time_ms, verify_keys, terms.t_s, terms.t_a, deepcopy(terms.app_state)
    )
    with tempfile.TemporaryDirectory(prefix="ledger-trial-") as scratch:
        try:
            application.open(Path(scratch), chain)
            with closing(application):
                application.init_chain(chain)
        except Exception as error:
            kind = "" if isinstance(error, ApplicationError) else f"{type(error).__name__}: "
            raise ApplicationError(f"{spec} cannot start this chain: {kind}{error}") from error
