import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

from app.scaffold import create_application
from cli.main import ledger
from ledger import LocalChain


def new(folder):
    return CliRunner().invoke(ledger, ["app", "new", str(folder)])


def test_a_new_application_passes_its_own_tests(tmp_path):
    result = new(tmp_path / "name-book")
    assert result.exit_code == 0
    assert "ledger dev name_book.py" in result.stderr
    tests = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"],
        cwd=tmp_path / "name-book",
        env=os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert "2 passed" in tests.stdout, tests.stdout


@pytest.mark.parametrize("name", ["claim", "refused", "none", "Code-"])
def test_the_class_never_takes_a_name_that_is_in_use(tmp_path, name):
    scaffold = create_application(tmp_path / name)
    assert scaffold.class_name.endswith("App")
    with LocalChain(f"{scaffold.application_file}:{scaffold.class_name}") as chain:
        assert chain.query("/summary") == b'{"claims":0,"height":0}'


@pytest.mark.parametrize(
    ("name", "cause"),
    [("9lives", "start with a letter"), ("app", "Try my-app"), ("class", "Try my-class")],
)
def test_a_name_that_would_not_work_is_refused(tmp_path, name, cause):
    result = new(tmp_path / name)
    assert result.exit_code == 1
    assert cause in result.stderr
    assert not any(tmp_path.iterdir())


def test_nothing_is_overwritten(tmp_path):
    file = create_application(tmp_path / "precious").application_file
    file.write_text("a day's work")
    assert "already exists" in new(tmp_path / "precious").stderr
    assert file.read_text() == "a day's work"
