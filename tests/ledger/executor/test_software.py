import shutil

import pytest

from ledger.executor.software import differences, software_of

FILES = {
    "shop.py": "import json, prices\nraise SystemExit\nclass Shop: ...\n",
    "prices.py": "from taxes import rates\n",
    "taxes/__init__.py": "",
    "taxes/rates.py": "VAT = 19\n",
    "notes.py": "",
}


@pytest.mark.parametrize(
    ("edited", "matters"), [("shop.py", True), ("taxes/rates.py", True), ("notes.py", False)]
)
def test_the_code_is_what_the_application_imports_wherever_it_lies(tmp_path, edited, matters):
    (tmp_path / "here/taxes").mkdir(parents=True)
    for name, text in FILES.items():
        (tmp_path / "here" / name).write_text(text)
    shutil.copytree(tmp_path / "here", tmp_path / "there")
    (tmp_path / "there/prices.py").write_text(FILES["prices.py"], newline="\r\n")
    (tmp_path / "there" / edited).write_text(FILES[edited] + "EDITED = 1\n")
    here, there = (software_of(f"{tmp_path}/{place}/shop.py:Shop") for place in ("here", "there"))
    assert differences(here, there).startswith("other application code") == matters


def test_each_difference_is_named_and_a_silent_peer_has_none():
    ours = software_of("kvstore")
    found = differences(software_of("accounts") | {"Ledger-Python": "CPython 3.0.1"}, ours)
    assert "another Python (CPython 3.0.1, and this node has CPython 3.1" in found
    assert "another application (Accounts, and this node has KvStore)" in found
    assert differences({}, ours) == differences(software_of("app.kvstore:KvStore"), ours) == ""
