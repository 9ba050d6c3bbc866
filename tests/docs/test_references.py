"""What the manual points to is there: files and messages."""

import ast
import re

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
