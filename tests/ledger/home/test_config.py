import re

import pytest

from ledger.errors import LedgerError
from ledger.home.config import Config
from ledger.home.config_file import SETTINGS, load_config, render_config
from ledger.util.hostport import HostPort
from tests.support.manual import DOCS


@pytest.fixture
def load(tmp_path):
    def load(text, overrides=None):
        (tmp_path / "config.toml").write_text(text)
        return load_config(tmp_path / "config.toml", overrides or {})

    return load


def test_a_new_file_gives_the_defaults(load):
    assert load(render_config({})) == Config()


def test_every_line_of_a_new_file_works_without_its_comment_sign(load, tmp_path):
    text, count = re.subn(r"(?m)^# (\w+ = )", r"\1", render_config({}))
    config = load(text)
    assert len(config.api.submit_token) >= 32
    assert config.api.submit_token not in render_config({})
    assert count == len(SETTINGS)
    assert config.empty_block_interval_ms == 30_000
    assert config.mempool == Config().mempool
    assert config.peers.addresses == {"bob": HostPort("new.example.org", 26656)}
    assert config.api.tls_key == tmp_path / "api-key.pem"


def test_any_text_survives_being_written(load):
    app = '/a "b"\\c\nZoë.py:App'
    assert load(render_config({"app": app})).app == app


def test_flags_beat_the_environment_which_beats_the_file(load, monkeypatch):
    text = "[mempool]\nmax_txs = 1"
    assert load(text).mempool.max_txs == 1
    monkeypatch.setenv("LEDGER_MEMPOOL_MAX_TXS", "2")
    assert load(text, {"mempool.max_txs": None}).mempool.max_txs == 2
    assert load(text, {"mempool.max_txs": 3}).mempool.max_txs == 3


def test_the_environment_holds_lists_tables_and_switches(load, monkeypatch):
    monkeypatch.setenv("LEDGER_FAST_PATH", "false")
    monkeypatch.setenv("LEDGER_API_CORS_ORIGINS", "https://A.example:443/, http://b.example:8080")
    monkeypatch.setenv("LEDGER_PEERS_ADDRESSES", "bob=[::1]:5, carol=c.example:6")
    monkeypatch.setenv("LEDGER_NODE", "a client's setting")
    config = load("version = 1")
    assert config.fast_path is False
    assert config.api.cors_origins == ["https://a.example", "http://b.example:8080"]
    assert config.peers.addresses == {"bob": HostPort("::1", 5), "carol": HostPort("c.example", 6)}


def test_a_relative_application_file_is_found_from_the_home(load, tmp_path):
    assert load('app = "counter.py:Counter"').app == f"{tmp_path}/counter.py:Counter"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[api]\nlisen = ":1"', "unknown key 'api.lisen'; did you mean 'api.listen'?"),
        ("fast-path = false", "unknown key 'fast-path'; did you mean 'fast_path'?"),
        ("[mempol]\nmax_txs = 1", "unknown key 'mempol'; did you mean 'mempool'?"),
        ("[log]\nfast_path = false", "'fast_path' belongs above the first section"),
        ("keep_blocks = 5", "'keep_blocks' belongs under [storage]"),
        ("[log]\nzzzzzzzzzzzz = 1", "the keys here are log.level, log.format"),
        ('log = "debug"', "'log' is a section"),
        ('[log]\nlevel = "loud"', "log.level: must be 'debug', 'info', 'warning' or 'error'"),
        ("[storage]\nkeep_blocks = -1", "storage.keep_blocks: must be greater than or equal to 0"),
        ("[storage]\nkeep_blocks = true", "storage.keep_blocks: must be a number"),
        ("[mempool]\nmax_bytes = 64", "mempool.max_bytes: must be"),
        ("empty_block_interval = 5", "empty_block_interval: '5' needs a unit"),
        ("[api]\nlisten = 80", "api.listen: '80' is not HOST:PORT"),
        ('[api]\ntls_key = "k"', "set both tls_certificate and tls_key"),
        ('[api]\nsubmit_token = ""', "leave the key out for no token"),
        ('[api]\ncors_origins = ["https://a.example/shop"]', "with no path"),
        ("app = kvstore", "line 1, column 7"),
        ("app = \u201ckvstore\u201d", "use straight quotes"),
        ("app =\xa0'kvstore'", "plain spaces"),
        ('version = "1"', "must be the number 1, without quotes"),
        ("version = 2", "has version 2"),
        ("", "is empty"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_fix(load, tmp_path, text, message):
    with pytest.raises(LedgerError) as caught:
        load(text)
    assert str(caught.value).startswith(str(tmp_path / "config.toml"))
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        ("LEDGER_API_LISTEN", "variable LEDGER_API_LISTEN: api.listen: 'x' is not HOST:PORT"),
        ("LEDGER_API_LISTN", "did you mean LEDGER_API_LISTEN"),
    ],
)
def test_a_mistake_in_the_environment_names_the_variable(load, monkeypatch, variable, message):
    monkeypatch.setenv(variable, "x")
    with pytest.raises(LedgerError, match=message):
        load("version = 1")


def test_a_token_is_never_shown(load):
    assert "hunter2" not in repr(load('[api]\nsubmit_token = "hunter2"'))
    with pytest.raises(LedgerError) as caught:
        load('[api]\nsubmit_token = "hunter2 hunter2"')
    assert "hunter2" not in str(caught.value)


def test_a_moved_peer_must_be_one_that_the_chain_has_had(home):
    config = home.load_config({"peers.addresses": {"nod1": "a.invalid:1"}})
    with pytest.raises(LedgerError, match="has no 'nod1'; did you mean 'node1'"):
        home.require_known_peers(config, home.load_genesis().committee())


def test_the_manual_lists_every_setting():
    manual = (DOCS / "configuration.md").read_text()
    table = manual.split("## Settings")[1].split("## ")[0]
    assert re.findall(r"(?m)^\| `([a-z_.]+)` \|", table) == list(SETTINGS)
