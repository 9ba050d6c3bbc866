"""What docs/applications.md says."""

import re

from ledger import Code, LocalChain, Transfer
from ledger.primitives.envelope import RawMessage
from tests.app.helpers import codes
from tests.support.manual import DOCS, save_files


def test_the_table_of_codes_is_complete():
    rows = re.findall(r"\| (\d+) \| `([A-Z_]+)` ", (DOCS / "applications.md").read_text("utf-8"))
    assert {name: int(number) for number, name in rows} == {code.name: code for code in Code}


def test_the_upgrade_repeats_history_and_then_changes_the_rules(tmp_path):
    save_files("applications.md", tmp_path)
    app_state = {"balances": {LocalChain.address("alice"): 100}}
    with (
        LocalChain("accounts", app_state) as old,
        LocalChain(f"{tmp_path}/upgraded.py:Upgraded", app_state) as new,
    ):
        alice = old.account("alice")
        messages = [Transfer(to=alice.address, amount=1), RawMessage("Donate", b'{"amount":5}')]
        txs = [alice.sign(message, nonce=nonce) for nonce, message in enumerate(messages * 2)]
        for block in [[]] * 98 + [txs[:2]]:
            assert old.block(*block) == new.block(*block)
            assert old.app_hash == new.app_hash
        assert codes(old.block(*txs[2:])) == [Code.OK, Code.UNKNOWN_MESSAGE]
        assert codes(new.block(*txs[2:])) == [Code.REFUSED, Code.OK]
