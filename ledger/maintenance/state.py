"""Finds the state of an application that is built on `Application`, without running it."""

from contextlib import AbstractContextManager, nullcontext

from ledger.home.folder import Home
from storage.errors import MissingStoreError
from storage.state.authenticated import AuthenticatedState


def kit_state(home: Home) -> AbstractContextManager[AuthenticatedState | None]:
    try:
        return AuthenticatedState(home.app_dir, readonly=True)
    except MissingStoreError:
        return nullcontext()
