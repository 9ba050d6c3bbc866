"""Takes the code out of a page of the docs."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(DOCS.glob("*.md"))]


def save_files(page, folder):
    """Write each Python block that starts with a file's name in a comment."""
    for name, code in re.findall(r"```python\n# (\S+\.py)\n(.*?)```", _read(page), re.DOTALL):
        (folder / name).write_text(code, "utf-8")


def commands(page):
    """Each `$ command` with the lines shown under it. One that starts with `...` is a fragment."""
    for block in re.findall(r"```console\n(.*?)```", _read(page), re.DOTALL):
        for session in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, *shown = session.splitlines()
            yield command, shown


def _read(page):
    return (DOCS / page).read_text("utf-8")
