"""Most FastAPI and Flask projects have a package named `app`."""

import subprocess
import sys

PROGRAM = """
import sys
import app, cli, storage
from ledger import Address, Client, Code, Message, SetKey, Transfer, Wallet, sign_tx

url, genesis, wallets, payee = sys.argv[1:]
with Client(url, genesis=genesis) as client:
    wallet = Wallet.open("alice", directory=wallets)
    tx = wallet.sign(SetKey(key=b"own names", value=b"work"), chain_id=client.chain().id, nonce=0)
    assert client.submit(tx).code == Code.OK
    receipt = wallet.transfer(client, payee, 25)
    assert client.block(receipt.height).tx_count >= 1
    print(app.OWNER, wallet.balance(client), client.query("/kv", "own names").value.decode())
"""


def test_a_project_with_our_package_names_signs_pays_and_verifies(cluster, alice, bob, tmp_path):
    for name in ("app", "cli", "storage"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("OWNER = 'user'")
    (tmp_path / "main.py").write_text(PROGRAM)
    arguments = [cluster.urls[0], cluster.genesis_path, alice.path.parent, bob.address]
    printed = subprocess.check_output([sys.executable, "main.py", *arguments], text=True)
    assert printed == "user 975 work\n"
