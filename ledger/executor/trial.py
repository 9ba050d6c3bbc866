"""Trying an application on a genesis before a chain is founded on the two."""

import tempfile
from collections.abc import Sequence
from contextlib import closing
from copy import deepcopy
from pathlib import Path

from msgspec.structs import replace

from app.errors import ApplicationError
from app.loader import is_socket_app, load_application, require_application
from app.thread import on_application_thread
from ledger.executor.setup import chain_info
from ledger.formats.genesis import Genesis, GenesisParams, Member


@on_application_thread
def try_application(spec: str, params: GenesisParams, members: Sequence[Member]) -> None:
    """Load the application and start a chain with it in a scratch folder."""
    require_application(spec, params.app)
    application = load_application(spec)
    if is_socket_app(spec):
        if params.app_chooses_validators:
            raise ApplicationError("an ABCI application cannot choose validators: it has no cards")
        return  # a trial would write to its real store
    chain = replace(chain_info(params, members), app_state=deepcopy(params.app_state))
    with tempfile.TemporaryDirectory(prefix="ledger-trial-") as scratch:
        try:
            application.open(Path(scratch), chain)
            with closing(application):
                application.init_chain(chain)
                chooses = application.chosen_validators() is not None
        except Exception as error:
            kind = "" if isinstance(error, ApplicationError) else f"{type(error).__name__}: "
            raise ApplicationError(f"{spec} cannot start this chain: {kind}{error}") from error
    if params.app_chooses_validators and not chooses:
        raise ApplicationError(f"this chain's application must choose validators; {spec} does not")
    if chooses and not params.app_chooses_validators and not isinstance(params, Genesis):
        raise ApplicationError(f"{spec} chooses validators: draft with --app-chooses-validators")
