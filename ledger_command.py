"""Entry point of the `ledger` command.

It stands outside the packages so that it can still explain itself when a user's own `cli`, `app`
or `storage` module hides one of ours.
"""

import sys


def main() -> None:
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
