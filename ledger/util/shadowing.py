"""Notices when a user's `app`, `cli` or `storage` module is found in place of ours."""

from importlib.util import find_spec
from pathlib import Path

from ledger.errors import HiddenPackageError

_INSTALL_ROOT = Path(__file__).resolve().parents[2]


def require_own_packages(*names: str) -> None:
    for name in names:
        spec = find_spec(name)
        if spec is None or spec.origin is None:
            continue
        found = Path(spec.origin).resolve()
        if found != _INSTALL_ROOT / name / "__init__.py":
            raise HiddenPackageError(
                f"{found} hides Ledger's own `{name}` package. Rename it, or keep its folder off "
                "the import path (`python -P` does that for the script's folder)."
            )
