import sys
from pathlib import Path

import pytest

import app
from app.errors import ApplicationError
from app.loader import load_application, resolve_spec

MINE = """
from ledger import Application
{imports}
class Mine(Application):
    greeting = {greeting}
    def execute(self, tx): pass
"""


@pytest.fixture(autouse=True)
def _in_a_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    before = set(sys.modules)
    yield
    for name in set(sys.modules) - before:
        if str(tmp_path) in (getattr(sys.modules[name], "__file__", None) or ""):
            del sys.modules[name]


def write(name, text="", encoding="utf-8"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, encoding)


def mine(imports="", greeting="'hello'"):
    return MINE.format(imports=imports, greeting=greeting)


@pytest.mark.parametrize("file", ["mine.py", "app.py", "json.py", "ledger.py", "a b/my-app.v2.py"])
def test_a_file_of_any_name_loads_with_its_siblings(file):
    write(file, mine("import words", "words.HELLO"))
    write(Path(file).with_name("words.py"), "HELLO = 'hi'")
    assert load_application(f"{file}:Mine").greeting == "hi"
    assert sys.modules["app"] is app


@pytest.mark.parametrize("package", ["shop", "app"])
def test_a_module_in_a_package_loads_from_any_folder(package, monkeypatch):
    write(f"{package}/__init__.py")
    write(f"{package}/words.py", "HELLO = 'hi'")
    write(f"{package}/rules.py", mine("from .words import HELLO", "HELLO"))
    spec = resolve_spec(f"{package}.rules:Mine")
    monkeypatch.chdir("/")
    assert resolve_spec(spec) == spec
    assert load_application(spec).greeting == "hi"


def test_a_sibling_that_imports_the_application_gets_the_same_classes():
    write("mine.py", mine() + "import other")
    write("other.py", "from mine import Mine")
    assert type(load_application("mine.py:Mine")) is sys.modules["other"].Mine


def test_two_files_of_one_name_are_kept_apart():
    for folder in "ab":
        write(f"{folder}/mine.py", mine(greeting=repr(folder)))
    assert [load_application(f"{folder}/mine.py:Mine").greeting for folder in "ab"] == ["a", "b"]


def test_a_file_saved_on_windows_loads():
    write("mine.py", mine().replace("\n", "\r\n"), "utf-8-sig")
    assert load_application("mine.py:Mine").greeting == "hello"


@pytest.mark.parametrize("name", ["storage", "app", "json"])
def test_importing_a_sibling_whose_name_is_taken_is_an_error(name):
    write("mine.py", mine("import helper"))
    write("helper.py", f"def later():\n    import {name}")
    write(f"{name}.py")
    with pytest.raises(ApplicationError, match=f"helper.py imports `{name}`.*Rename yours"):
        load_application("mine.py:Mine")


def test_bundled_installed_and_socket_specs_stand_as_they_are():
    for spec in (
        "kvstore",
        "accounts",
        "app.kvstore:KvStore",
        "tcp://127.0.0.1:1",
        "unix:///a",
    ):
        assert resolve_spec(spec) == spec
    assert resolve_spec("unix://a.sock") == f"unix://{Path.cwd()}/a.sock"
    assert load_application("app.kvstore:KvStore").name == "kvstore"


@pytest.mark.parametrize(
    ("spec", "source", "message"),
    [
        ("kvstor", "", "unknown application 'kvstor'. Use accounts, kvstore.*mean 'kvstore'"),
        ("mine.py", "", "name the class as well as the file: mine.py:ClassName"),
        ("other.py:Mine", "", "there is no file /.*/other.py"),
        ("a/b:Mine", "", "neither a .py file nor a module"),
        ("nowhere:Mine", "", "cannot import nowhere: ModuleNotFoundError"),
        ("mine.py:Min", mine(), "has no class Min. Its applications: Mine."),
        ("mine.py:Mine", "class Mine: pass", "not a subclass .* It defines no application"),
        ("mine.py:Mine", mine().replace("execute", "run"), "must define: execute"),
        ("mine.py:Mine", "\ndef (", r"SyntaxError: .*mine.py, line 2\)"),
        ("mine.py:Mine", "\n\nimport nowhere", r"No module named 'nowhere' \(.*mine.py, line 3\)"),
        ("mine.py:Mine", "raise SystemExit", "SystemExit"),
        ("mine.py:Mine", mine() + "    def __init__(self, x): pass", r"cannot create Mine\(\)"),
    ],
    ids=range(12),
)
def test_what_cannot_be_loaded_is_explained(spec, source, message):
    write("mine.py", source)
    with pytest.raises(ApplicationError, match=message):
        load_application(spec)


def test_a_file_saved_as_utf16_is_explained():
    write("mine.py", mine(), "utf-16")
    with pytest.raises(ApplicationError, match="save it as UTF-8"):
        load_application("mine.py:Mine")
