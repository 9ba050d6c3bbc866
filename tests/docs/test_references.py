"""What the manual points to is there: files, messages and the release."""

import ast
import json
import re
import tomllib

from tests.support.manual import DOCS, ROOT

PACKAGES = ("cli", "ledger", "consensus", "app", "storage")


def test_the_architecture_names_real_files_and_every_folder():
    named = set(re.findall(r"`(\w+/[\w/.]*)`", (DOCS / "architecture.md").read_text("utf-8")))
    assert {path for path in named - {"data/"} if not (ROOT / path).exists()} == set()
    folders = {
        f"{each.parent.relative_to(ROOT)}/"
        for package in (*PACKAGES, "ledger/node")
        for each in (ROOT / package).glob("*/__init__.py")
    }
    assert {each for each in folders if not any(path.startswith(each) for path in named)} == set()


def test_each_common_error_is_a_message_of_the_source():
    literals = "\0".join(
        node.value
        for package in PACKAGES
        for file in (ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    cells = re.findall(r"^\| (`.*?`) \|", (DOCS / "errors.md").read_text("utf-8"), re.MULTILINE)
    words = [each.strip() for cell in cells for each in re.split("`, `|…", cell.strip("`"))]
    assert len(words) > 20
    assert [each for each in words if each not in literals] == []


def test_the_packages_and_the_changelog_name_one_release():
    release = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    npm_package = json.loads((ROOT / "ledger/client/javascript/package.json").read_bytes())
    newest = re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[1]
    assert (npm_package["version"], newest) == (release, release.rpartition(".")[0])
