import json
import shutil
import threading
import time
from contextlib import ExitStack
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from ledger.doctor.examine import examine
from ledger.home import tls
from ledger.home.folder import Home
from ledger.testnet.making import create_testnet
from tests.support.cluster import cards_in, free_base_port
from tests.support.operators import fails, invoke


@pytest.fixture
def homes(tmp_path):
    return create_testnet(tmp_path / "net", app="kvstore", base_port=free_base_port(4))


@pytest.fixture
def serve():
    """Start a server that answers 404 to everything, with a clock that may be wrong."""
    with ExitStack() as stack:

        def start(address, context=None, clock_offset_s=0):
            class Handler(BaseHTTPRequestHandler):
                def do_GET(self):
                    self.send_error(404)

                def date_time_string(self):
                    return formatdate(time.time() + clock_offset_s, usegmt=True)

            server = stack.enter_context(HTTPServer((address.host, address.port), Handler))
            if context:
                server.socket = context.wrap_socket(server.socket, server_side=True)
            threading.Thread(target=server.serve_forever, args=(0.01,)).start()
            stack.callback(server.shutdown)

        yield start


def stand_in(serve, home, *, keys_of=None, clock_offset_s=0):
    context = tls.server_context(keys_of or home, cards_in(home.load_genesis()))
    serve(home.load_config().peers.listen, context, clock_offset_s)


def findings(home, check):
    result = invoke("doctor", "--home", home.path, "--json")
    found = json.loads(result.stdout)["findings"]
    assert result.exit_code == any(each["verdict"] == "fail" for each in found)
    return "\n".join(
        f"{each['verdict']}: {each['message']}" for each in found if each["check"] == check
    )


def test_a_good_home_passes(homes, serve):
    for peer in homes[1:]:
        stand_in(serve, peer)
    result = invoke("doctor", "--home", homes[0].path)
    assert result.exit_code == 0
    verdicts = {tuple(line.split()[:2]) for line in result.stdout.splitlines()}
    passing = ("genesis", "config", "permissions", "app", "keys", "store", "peers", "clock")
    assert verdicts >= {("warn", "node"), *(("ok", check) for check in passing)}


@pytest.mark.parametrize(
    ("damage", "check", "message"),
    [
        (lambda home: home.coin_share_path.chmod(0o640), "permissions", "chmod 600"),
        (lambda home: home.path.chmod(0o777), "permissions", "chmod o-w"),
        (lambda home: home.coin_share_path.unlink(), "keys", "coin.json"),
        (lambda home: home.tls_key_path.write_text("x"), "keys", "damaged"),
        (lambda home: home.genesis_path.write_text("{"), "genesis", "not valid JSON"),
        (lambda home: home.config_path.write_text("ap = 1"), "config", "did you mean 'app'"),
        (lambda home: home.config_path.write_text("app = 'gone.py:A'"), "app", "no file"),
        (lambda home: shutil.rmtree(home.chain_dir), "store", "--recover"),
    ],
)
def test_damage_is_found(home, damage, check, message):
    listen = str(home.load_config().api.listen)
    assert findings(home, check).startswith("ok")
    damage(home)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LEDGER_API_LISTEN", listen)  # a rewritten config has lost its free port
        found = findings(home, check)
    assert found.startswith("fail")
    assert message in found


def test_peers_out_of_reach_fail_only_beyond_t_s(homes, serve):
    stand_in(serve, homes[1])
    stand_in(serve, homes[2], keys_of=homes[3])
    found = findings(homes[0], "peers")
    assert "shows another certificate" in found
    assert "fail: 2 of 3 are out of reach" in found
    stand_in(serve, homes[3])
    assert "fail" not in findings(homes[0], "peers")


def test_a_wrong_clock_is_measured_against_the_peers(homes, serve):
    assert findings(homes[0], "clock").startswith("skip")
    for peer, offset_s in zip(homes[1:], (0, 600, -600), strict=True):
        stand_in(serve, peer, clock_offset_s=offset_s)
    found = findings(homes[0], "clock")
    assert found.startswith("warn")
    assert "s behind node2" in found
    assert "s ahead of node3" in found
    assert "node1" not in found


@pytest.mark.parametrize(("free_mib", "verdict"), [(2000, "ok"), (500, "warn"), (10, "fail")])
def test_disk_space(home, monkeypatch, free_mib, verdict):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free_mib << 20))
    assert findings(home, "disk").startswith(verdict)


def test_another_program_is_not_taken_for_a_node(homes, serve, tmp_path):
    config = homes[0].load_config()
    serve(config.api.listen)
    assert "is not a Ledger node" in findings(homes[0], "node")

    observer = Home(tmp_path / "observer")
    listen = str(homes[1].load_config().api.listen)
    settings = {"observer.upstreams": [config.api_url], "api.listen": listen}
    observer.create_observer(homes[0].load_genesis(), settings)
    assert "answers HTTP 404" in findings(observer, "peers")
    assert findings(observer, "keys").startswith("ok")


def test_a_testnet_folder_is_not_a_home(home):
    assert f"try --home {home.path}" in fails("doctor", "--home", home.path.parent)


@pytest.mark.parametrize(("interval", "verdicts"), [("0", ["warn"]), ("100", [])])
def test_pruning_with_nothing_to_replay_from_is_a_warning(home, monkeypatch, interval, verdicts):
    monkeypatch.setenv("LEDGER_STORAGE_KEEP_BLOCKS", "1000")
    monkeypatch.setenv("LEDGER_STORAGE_SNAPSHOT_INTERVAL", interval)
    assert [each.verdict for each in examine(home) if each.check == "pruning"] == verdicts
