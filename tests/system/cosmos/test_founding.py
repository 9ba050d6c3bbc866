"""A testnet and a ceremony, on a Cosmos SDK genesis."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from ledger.testnet.making import PORTS_PER_NODE
from tests.support.cluster import LEDGER, PATIENCE_S, free_base_port, wait_until
from tests.support.manual import DOCS
from tests.support.operators import Operator, everyone
from tests.support.outside import Program
from tests.system.cosmos import sdk

pytestmark = sdk.MARKS


def test_the_manuals_commands_found_a_testnet_and_send_on_it(tmp_path):
    port, page = free_base_port(4), (DOCS / "cometbft.md").read_text()
    section = page.split("## Run a Cosmos SDK chain")[1].replace("26657", str(port))
    founding, using, *_ = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
    sending, searching = using.split("chaind query")
    path = [sdk.chaind().parent, Path(sys.executable).parent, os.environ["PATH"]]
    shell = {"cwd": tmp_path, "env": os.environ | {"PATH": os.pathsep.join(map(str, path))}}

    def output_of(script):
        return subprocess.check_output(["bash", "-ec", script], timeout=PATIENCE_S, **shell)

    founding = founding.replace("ledger testnet", "exec ledger testnet")
    with subprocess.Popen(["bash", "-ec", founding], **shell) as testnet:
        try:
            url = f"http://127.0.0.1:{port}"
            wait_until(lambda: testnet.poll() is not None or sdk.height_at(url), 3 * PATIENCE_S)
            (tx_hash,) = re.findall(rb"txhash: (\w+)", output_of(sending))
            sdk.wait_for_success(url, tx_hash.decode())
            assert tx_hash in output_of(f"{using.splitlines()[0]}; chaind query{searching}")
        finally:
            testnet.send_signal(signal.SIGINT)


def test_a_gentx_may_name_the_key_on_a_card_or_one_of_cometbfts(tmp_path):
    alice, bob = operators = [Operator(tmp_path, name) for name in ("alice", "bob")]
    ports = [base := free_base_port(2), base + PORTS_PER_NODE]

    def init(index, *options):
        operator, port = operators[index], ports[index]
        command = sdk.start_command(tmp_path / f"app{index}", port)
        return operator.run(
            *("init", "--home", "node", "--name", operator.name),
            *("--address", f"127.0.0.1:{port - 1}", "--api-listen", f"127.0.0.1:{port}"),
            *("--app", sdk.abci_address(port), "--app-command", command, *options),
        )

    chain = sdk.Chain(tmp_path, 2, pubkeys=re.findall(r"\{.*\}", init(0)))
    init(1, "--validator-key", chain.key_paths[1])
    bob.mail("bob.card.json", [alice])
    alice.run("genesis", "draft", "--comet-genesis", chain.genesis_path)
    alice.mail("draft.json", operators)
    for step in ("deal", "sign", "finish"):
        everyone(operators, step)

    with ExitStack() as running:
        for operator, port in zip(operators, ports, strict=True):
            command = [*LEDGER, "run", "--home", operator.home.path]
            running.enter_context(Program(lambda *_, line=command: line, operator.folder, port))
        url = f"http://127.0.0.1:{ports[0]}"
        sdk.wait_for_height(url, 2)
        status = json.loads(alice.run("status", "--node", url, "--json"))
        assert (status["chain_id"], status.get("validator_mismatch")) == (sdk.CHAIN_ID, None)
        assert chain.earnings(url, chain.operator("operator0")) > 0
