import subprocess
import sys

import pytest

from app.errors import ApplicationError
from ledger import Application, Code, LocalChain
from tests.app.testing.unreliable import InMemory, Unreliable


@pytest.mark.parametrize(
    ("mistake", "differs"),
    [
        ("clock", "key b'value'"),
        ("set", "key b'value'"),
        ("attribute", "key b'value'"),
        ("random", "result"),
    ],
)
def test_the_determinism_check_names_the_first_transaction_that_differs(mistake, differs):
    with LocalChain(Unreliable) as chain:
        chain.block("fine")
        chain.block("fine", mistake, "fine", mistake)  # the next write hides it from the app hash
        with pytest.raises(AssertionError) as caught:
            chain.check_determinism()
    assert str(caught.value).splitlines()[:3] == [
        "Unreliable is not deterministic: transaction 1 of block 2 differs.",
        f"  transaction: b'{mistake}'",
        f"  {differs}",
    ]


def test_a_raw_application_is_checked_by_its_hash():
    with LocalChain(InMemory) as chain:
        chain.block("a")
        chain.block("b")
        before = chain.query("/")
        chain.restart()
        assert chain.query("/") == chain.app_hash == before
        chain.check_determinism(replays=1)
        chain.block("random")
        with pytest.raises(AssertionError, match="the app hash of block 3 differs"):
            chain.check_determinism()


def test_a_script_that_would_replay_itself_for_ever_is_stopped(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from ledger import Application, LocalChain\n"
        "class Mine(Application):\n"
        "    def execute(self, tx): pass\n"
        "LocalChain(Mine).check_determinism()\n"
    )
    process = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert process.returncode == 1
    assert 'put the call under `if __name__ == "__main__":`' in process.stderr


def test_a_bug_reaches_the_test_unless_it_asks_for_the_result():
    class Buggy(Application):
        def execute(self, tx):
            return 1 // 0

    with LocalChain(Buggy) as chain, pytest.raises(ZeroDivisionError):
        chain.submit("a")
    with LocalChain(Buggy, raise_crashes=False) as chain:
        assert chain.submit("a").code == Code.CRASHED
        with pytest.raises(ApplicationError, match=r"define it at the top level of a \.py file"):
            chain.check_determinism()


def test_time_moves_only_forward_and_only_when_told():
    with LocalChain(Unreliable) as chain:
        chain.submit("fine")
        first = int(chain.query("/value"))
        chain.time_ms += 60_000
        chain.submit("fine")
        assert int(chain.query("/value")) == first + 60_001
        chain.time_ms = first
        with pytest.raises(ValueError, match="later than"):
            chain.block()
