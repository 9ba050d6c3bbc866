import base64
import json

import pytest
from nacl.signing import SigningKey

from ledger.errors import LedgerError
from ledger.wallet.errors import WalletError
from ledger.wallet.keyfile import KeyFile

KEY = SigningKey(bytes(range(32)))


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.setattr("ledger.formats.encryption.ARGON2_MEMORY_BYTES", 2**16)
    return KeyFile.create(
        tmp_path / "wallets", "alice", KEY, "caf\N{LATIN SMALL LETTER E WITH ACUTE}"
    )


def edit(path, change):
    fields = json.loads(path.read_text())
    change(fields)
    path.write_text(json.dumps(fields))


def test_a_key_is_private_and_sealed_at_full_cost(tmp_path):
    path = KeyFile.create(tmp_path / "wallets", "alice", KEY, "secret").path
    assert path.stat().st_mode & 0o777 == 0o600
    assert path.parent.stat().st_mode & 0o777 == 0o700
    fields = json.loads(path.read_text())
    assert bytes(KEY) not in base64.b64decode(fields["key"])
    assert (fields["encryption"]["passes"], fields["encryption"]["memory_bytes"]) == (3, 2**28)
    assert KeyFile.read(path).unlock("secret") == KEY


def test_a_passphrase_is_the_same_however_it_was_typed_or_saved(saved):
    assert KeyFile.read(saved.path).unlock(" cafe\N{COMBINING ACUTE ACCENT}\r\n") == KEY


@pytest.mark.parametrize(("passphrase", "cause"), [("cafe", "wrong pass"), (None, "needs its")])
def test_no_key_without_its_passphrase(saved, passphrase, cause):
    with pytest.raises(LedgerError, match=cause):
        saved.unlock(passphrase)


def test_a_key_is_never_overwritten(saved):
    before = saved.path.read_bytes()
    with pytest.raises(WalletError, match="never overwritten"):
        KeyFile.create(saved.path.parent, "alice", SigningKey.generate(), None)
    assert saved.path.read_bytes() == before


@pytest.mark.parametrize("name", ["", "../up", "a/b", ".hidden", "-flag", "a b", "x" * 33, "a\n"])
def test_bad_names_write_nothing(tmp_path, name):
    with pytest.raises(WalletError, match="cannot name a wallet"):
        KeyFile.create(tmp_path, name, KEY, None)
    assert not list(tmp_path.iterdir())


def test_an_empty_passphrase_is_refused(tmp_path):
    with pytest.raises(WalletError, match="empty"):
        KeyFile.create(tmp_path, "alice", KEY, " \n")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda fields: fields.update(version=2), "has version 2"),
        (lambda fields: fields.pop("version"), 'no "version"'),
        (lambda fields: fields.pop("key"), "not a key file"),
        (lambda fields: fields.update(address=fields["address"][:-1]), "damaged"),
        (lambda fields: fields["encryption"].update(memory_bytes=2**50), "memory_bytes"),
        (lambda fields: fields.update(key=""), "damaged"),
        (lambda fields: fields.update(encryption=None), "damaged"),
    ],
)
def test_damage_is_named(saved, change, cause):
    edit(saved.path, change)
    with pytest.raises(LedgerError, match=cause):
        KeyFile.read(saved.path).unlock("caf\N{LATIN SMALL LETTER E WITH ACUTE}")


def test_a_swapped_address_is_noticed(tmp_path):
    alice = KeyFile.create(tmp_path, "alice", KEY, None)
    other = KeyFile.create(tmp_path, "other", SigningKey.generate(), None)
    edit(alice.path, lambda fields: fields.update(address=other.address))
    with pytest.raises(WalletError, match="does not belong"):
        KeyFile.read(alice.path).unlock(None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor_still_opens(saved, encoding):
    saved.path.write_text(saved.path.read_text(), encoding=encoding, newline="\r\n")
    assert KeyFile.read(saved.path).address == saved.address
