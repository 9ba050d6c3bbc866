"""The JavaScript client in Node: as a node serves it, and as npm installs it from the checkout."""

import os
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support.changing import add_candidate, change
from tests.support.cluster import PATIENCE_S, Cluster, opener, wait_until

HERE = Path(__file__).parent
PACKAGE = HERE.parents[3] / "ledger/client/javascript"
TYPESCRIPT = "typescript@5.9"

pytestmark = pytest.mark.skipif(not shutil.which("node"), reason="needs Node.js 20 or newer")


def run(folder, *command, **variables):
    env = os.environ | {"VECTORS": str(HERE.parent / "vectors.json"), **variables}
    options = {"capture_output": True, "text": True, "timeout": 3 * PATIENCE_S}
    done = subprocess.run(command, cwd=folder, env=env, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def run_tests(folder, name, **variables):
    shutil.copy(HERE / name, folder)
    report = run(folder, "node", "--test-reporter=tap", name, **variables)
    assert re.search(r"^# pass [1-9]", report, re.M), report


@pytest.fixture
def served(cluster, tmp_path):
    """A project whose `ledger-client` is the one file that a node serves."""
    (package := tmp_path / "node_modules/ledger-client").mkdir(parents=True)
    shutil.copy(PACKAGE / "package.json", package)
    with opener.open(f"{cluster.urls[0]}/ledger.js") as answer:
        assert answer.headers.get_content_type() == "text/javascript"
        (package / "ledger.js").write_bytes(answer.read())
    return tmp_path


def test_the_one_file_is_built_from_the_present_modules():
    run(PACKAGE, "node", "bundle.mjs", "--check")


def test_the_vectors(served):
    run_tests(served, "vectors.test.mjs")


def test_other_runtimes(served):
    run_tests(served, "runtimes.test.mjs")


@pytest.mark.slow
def test_against_a_chain(served, cluster, dead_url):
    places = {"NODES": ",".join(cluster.urls), "TESTNET": str(cluster.directory)}
    run_tests(served, "chain.test.mjs", DEAD_URL=dead_url, **places)


@pytest.mark.slow
def test_across_changes_of_validators(served):
    with Cluster(served, nodes=3, app="accounts") as chain, ThreadPoolExecutor() as pool:
        newcomer = add_candidate(chain.start())
        chain.start(newcomer)
        places = {"NODE": chain.urls[2], "TESTNET": str(chain.directory)}
        tests = pool.submit(run_tests, served, "epochs.test.mjs", **places)
        wait_until(lambda: chain.height(2) or tests.done())
        change(chain, [1, 2], add=[newcomer], remove=[0])
        change(chain, [2, newcomer], remove=[1])
        tests.result()


def test_the_types_declare_what_the_module_has_and_no_more(served):
    listing = """
        for (const [name, value] of Object.entries(await import("ledger-client"))) {
          const members = [value, value.prototype].flatMap(Object.getOwnPropertyNames);
          console.log(name, ...members);
        }"""
    found = set(run(served, "node", "--input-type=module", "-e", listing).split())
    declarations = r"^(?:export (?:class|function) |  (?:static |get )?(?=\w+\())(\w+)"
    declared = set(re.findall(declarations, (PACKAGE / "ledger.d.ts").read_text(), re.M))
    assert found - {"length", "name", "prototype"} == declared


@pytest.mark.slow
def test_npm_installs_it_from_the_checkout_with_its_types(tmp_path):
    checkout = shutil.copytree(PACKAGE, tmp_path / "checkout", ignore=lambda *_: ["node_modules"])
    (project := tmp_path / "project").mkdir()
    (project / "package.json").write_text("{}")
    run(project, "npm", "install", "--no-audit", checkout, TYPESCRIPT)
    run_tests(project, "vectors.test.mjs")
    shutil.copy(HERE / "usage.mts", project)
    run(project, "npx", "tsc", "--noEmit", "--strict", "--module", "nodenext", "usage.mts")

    # The one file would hide a module's missing import. Complaints about types do not count here.
    check = [
        "npx",
        "tsc",
        "--noEmit",
        "--allowJs",
        "--checkJs",
        "--noUnusedLocals",
        "--module",
        "nodenext",
    ]
    done = subprocess.run([*check, checkout / "src/index.js"], cwd=project, capture_output=True)
    assert re.findall(rb".*TS(?:1\d{3}|2304|2305|2459|2552|6133|6192):.*", done.stdout) == []


@pytest.mark.slow
@pytest.mark.parametrize("how", ["--install-links", "--no-install-links"])
def test_npm_installs_it_with_no_scripts(how, cluster, tmp_path):
    """A copy brings the word list along. A link cannot, and takes it from the node."""
    checkout = shutil.copytree(PACKAGE, tmp_path / "checkout", ignore=lambda *_: ["node_modules"])
    (project := tmp_path / "project").mkdir()
    (project / "package.json").write_text("{}")
    run(project, "npm", "install", "--no-audit", "--ignore-scripts", how, checkout)
    connect = "" if how == "--install-links" else f"new Client('{cluster.urls[0]}');"
    program = f"""import {{ Client, Wallet }} from "ledger-client"; {connect}
        console.log((await Wallet.new()).phrase);"""
    assert len(run(project, "node", "--input-type=module", "-e", program).split()) == 24
