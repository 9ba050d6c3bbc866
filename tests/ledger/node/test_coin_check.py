import subprocess
import sys

from tests.support.cluster import Cluster

WITH_ANOTHER_LIBRARY = """
from nacl import bindings
bindings.crypto_scalarmult_ed25519_noclamp = bindings.crypto_scalarmult_ed25519
import ledger_command
ledger_command.main()
"""


def test_a_node_whose_libraries_give_another_coin_does_not_start(tmp_path):
    home = Cluster(tmp_path, nodes=1).homes[0]
    command = [sys.executable, "-c", WITH_ANOTHER_LIBRARY, "run", "--home", home.path]
    # With its input at an end, a node that did start would stop cleanly.
    done = subprocess.run([*command, "--exit-with-stdin"], input="", capture_output=True, text=True)
    assert done.returncode == 1
    assert "gives another coin" in done.stderr
