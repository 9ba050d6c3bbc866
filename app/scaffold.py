"""Writes a new application and its test from the files in `templates`."""

import builtins
import keyword
import re
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from string import Template
from typing import NamedTuple

from app.errors import ApplicationError

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,63}")


class Scaffold(NamedTuple):
    application_file: Path
    test_file: Path
    class_name: str


def create_application(folder: Path) -> Scaffold:
    """Make `folder`, with an application named after it. Never replaces a file."""
    module = _module_name(folder.name)
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise ApplicationError(f"{folder} already exists. Choose another name.")
    application, test = _template("application"), _template("test")
    class_name = "".join(word[0].upper() + word[1:] for word in re.findall("[^_-]+", folder.name))
    used_names = re.findall(r"\w+", application.template + test.template)
    if class_name in used_names or hasattr(builtins, class_name):
        class_name += "App"

    scaffold = Scaffold(folder / f"{module}.py", folder / f"test_{module}.py", class_name)
    folder.mkdir(parents=True, exist_ok=True)
    for file, template in ((scaffold.application_file, application), (scaffold.test_file, test)):
        file.write_text(template.substitute(module=module, class_name=class_name), "utf-8")
    return scaffold


def _module_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise ApplicationError(
            f"{name!r} cannot name an application: start with a letter, and use up to 64 ASCII "
            "letters, digits, - and _"
        )
    module = name.lower().replace("-", "_")
    installed = find_spec(module)
    if keyword.iskeyword(module) or module == "conftest" or (installed and installed.origin):
        raise ApplicationError(
            f"`{module}` already means something to Python, so a test could not import your "
            f"application by that name. Try my-{name}."
        )
    return module


def _template(name: str) -> Template:
    return Template(files("app").joinpath("templates", f"{name}.py.txt").read_text("utf-8"))
