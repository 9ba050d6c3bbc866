"""Entry point of the `ledger` command.

It stands outside the packages so that it can still explain itself when a user's own `cli`, `app`
or `storage` module hides one of ours.
"""

import atexit
import gc
import sys

_ALLOCATIONS_PER_COLLECTION = 100_000


def main() -> None:
    # Imports leave little garbage, and looking for it would take a fifth of a short command's time.
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    atexit.register(gc.freeze)

    from ledger.errors import HiddenPackageError
    from ledger.util.shadowing import require_own_packages

    try:
        require_own_packages("cli", "app", "storage", "consensus")
    except HiddenPackageError as error:
        sys.exit(f"Error: {error}")

    from cli.main import ledger

    ledger(prog_name="ledger")


if __name__ == "__main__":
    main()
