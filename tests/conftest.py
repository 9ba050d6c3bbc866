import os
import signal

import pytest

# A shell's background job ignores Ctrl-C, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True, scope="session")
def apart_from_the_users_own_ledger(tmp_path_factory):
    """No test may find the user's wallets, nodes or settings, or leave anything among them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("data-home")))
        for name in list(os.environ):
            if name.startswith("LEDGER_") and not name.startswith("LEDGER_TEST_"):
                patch.delenv(name)
        yield
