"""A validator's secrets under a passphrase."""

import os
import pty
import select
import shutil
import subprocess
from itertools import count

import pytest

from ledger.errors import LedgerError
from ledger.home.folder import Home
from ledger.testnet.making import create_testnet
from tests.support.cluster import LEDGER, PATIENCE_S, Cluster, run_ledger
from tests.support.operators import fails, found, introduce, invoke, succeeds
from tests.support.repairs import is_killed_at

PASSPHRASE = "correct horse"


@pytest.fixture(autouse=True)
def cheap_kdf(monkeypatch):
    monkeypatch.setattr("ledger.formats.encryption.ARGON2_MEMORY_BYTES", 2**16)


@pytest.fixture
def home(tmp_path):
    return create_testnet(tmp_path / "net", nodes=1, app="kvstore")[0]


@pytest.fixture
def given(tmp_path):
    (tmp_path / "ledger-passphrase").write_text(PASSPHRASE + "\n")
    return ("--passphrase-file", str(tmp_path / "ledger-passphrase"))


def files_of(home):
    return {path.name: path.read_bytes() for path in home.keys_dir.iterdir()}


def unlocked(path, passphrase=PASSPHRASE):
    home = Home(path)
    home.keys.ask_passphrase = lambda: passphrase
    return home


def test_no_secret_is_left_readable_and_decrypting_gives_the_same_files(home, given):
    before, identity = files_of(home), home.load_identity(home.load_genesis())
    succeeds("keys", "encrypt", "--home", home.path, *given)
    assert set(files_of(home)) == {"encrypted.json", "tls-certificate.pem"}
    assert home.keys.encrypted_path.stat().st_mode & 0o777 == 0o600
    stored = home.keys.encrypted_path.read_text()
    tls_key = before["tls-key.pem"].decode().splitlines()[1]
    for secret in (identity.signing_seed.hex(), identity.coin_secret.hex(), tls_key):
        assert secret not in stored
    succeeds("keys", "decrypt", "--home", home.path, *given)
    assert files_of(home) == before


def test_a_wrong_or_missing_passphrase_is_named_and_changes_nothing(home, given, monkeypatch):
    succeeds("keys", "encrypt", "--home", home.path, *given)
    before = files_of(home)
    assert "a passphrase is needed" in fails("run", "--home", home.path)
    assert "skip  keys" in succeeds("doctor", "--home", home.path)
    assert "ok    keys" in succeeds("doctor", "--home", home.path, *given)
    monkeypatch.setenv("LEDGER_PASSPHRASE", "wrong horse")
    for command in ("run", "keys encrypt", "keys decrypt", "keys change-passphrase"):
        assert "wrong passphrase" in fails(*command.split(), "--home", home.path)
    assert files_of(home) == before


def test_the_passphrase_can_be_changed(home, given, tmp_path):
    keys = home.load_keys()
    (tmp_path / "new").write_text("another")
    change = ("keys", "change-passphrase", "--home", home.path, *given)
    assert "have no passphrase" in fails(*change)
    succeeds("keys", "encrypt", "--home", home.path, *given)
    assert "--new-passphrase-file" in fails(*change)
    succeeds(*change, "--new-passphrase-file", tmp_path / "new")
    assert unlocked(home.path, "another").load_keys() == keys
    with pytest.raises(LedgerError, match="wrong passphrase"):
        unlocked(home.path).load_keys()


@pytest.mark.parametrize("command", ["encrypt", "decrypt"])
def test_a_change_killed_at_any_point_loses_nothing_and_can_be_run_again(home, given, command):
    genesis = home.load_genesis()
    identity = home.load_identity(genesis)
    if command == "decrypt":
        home.keys.encrypt(PASSPHRASE)
    victim = home.path.with_name("victim")
    arguments = ("keys", command, "--home", victim, *given)
    names = []
    for change in count():
        shutil.rmtree(victim, ignore_errors=True)
        shutil.copytree(home.path, victim)
        was_killed = is_killed_at(change, lambda: succeeds(*arguments))
        assert unlocked(victim).load_identity(genesis) == identity
        succeeds(*arguments)
        names.append(set(files_of(Home(victim))))
        if not was_killed:
            break
    assert len(names) > 3
    assert all(each == names[-1] for each in names)


def test_plain_keys_beside_encrypted_ones_are_reported_and_others_never_deleted(home, given):
    succeeds("keys", "encrypt", "--home", home.path, *given)
    home.validator_keys_path.touch(0o600)
    home.validator_keys_path.write_text("other keys")
    assert "validator.json is not encrypted" in invoke("doctor", "--home", home.path).stdout
    assert "move one away" in fails("keys", "encrypt", "--home", home.path, *given)
    assert home.validator_keys_path.exists()


def test_a_chain_can_be_founded_with_keys_that_were_never_plain(tmp_path, monkeypatch):
    monkeypatch.setenv("LEDGER_PASSPHRASE", " ")
    with pytest.raises(AssertionError, match="the passphrase is empty"):
        introduce(tmp_path, ["127.0.0.1:1"], lambda _: ["--encrypt"])
    monkeypatch.setenv("LEDGER_PASSPHRASE", PASSPHRASE)
    (alice,) = introduce(tmp_path, ["127.0.0.1:1"], lambda _: ["--encrypt"])
    found([alice])
    alice.step("finish")
    assert set(files_of(alice.home)) == {"encrypted.json", "tls-certificate.pem"}
    assert unlocked(alice.home.path).load_identity(alice.home.load_genesis()).index == 0


def test_encrypted_validators_start_from_a_file_a_credential_and_a_prompt(tmp_path, given):
    with Cluster(tmp_path, nodes=3) as cluster:
        for home in cluster.homes:
            home.keys.encrypt(PASSPHRASE)
        cluster.launch(0, *given)
        cluster.launch(1, env={"CREDENTIALS_DIRECTORY": str(tmp_path)})
        keyboard, terminal = pty.openpty()
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
        command = [*LEDGER, "run", "--home", cluster.homes[2].path]
        with subprocess.Popen(command, start_new_session=True, **streams) as prompted:
            try:
                shown = b""
                while b"Passphrase of the keys" not in shown:
                    assert select.select([keyboard], [], [], PATIENCE_S)[0], shown
                    shown += os.read(keyboard, 1024)
                os.write(keyboard, PASSPHRASE.encode() + b"\n")
                cluster.wait_for(0)
                cluster.wait_for(1)
                cluster.stop(1)
                assert cluster.submit(0, b"a=1")["code"] == 0
            finally:
                prompted.terminate()
        os.close(keyboard)
        os.close(terminal)
        backup = run_ledger("backup", "--home", cluster.homes[0].path, tmp_path / "copy")
        assert backup.returncode == 0, backup.stderr
        assert files_of(Home(tmp_path / "copy")) == files_of(cluster.homes[0])
