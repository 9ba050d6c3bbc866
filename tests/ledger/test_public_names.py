import subprocess
import sys

import pytest

import ledger


def test_every_public_name_loads_and_no_other():
    assert sorted(ledger.__all__) == sorted(ledger._MODULE_OF)
    assert all(getattr(ledger, name) for name in ledger.__all__)
    with pytest.raises(ImportError):
        from ledger import Aplication  # noqa: F401


def test_a_users_own_app_module_leaves_the_client_working_and_is_named(tmp_path):
    (tmp_path / "app.py").touch()
    code = "from ledger import Client; print('client works'); from ledger import Application"
    process = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert process.stdout == "client works\n"
    assert f"{tmp_path / 'app.py'} hides Ledger's own `app` package" in process.stderr
