import hashlib
import json
import shutil
import ssl
from contextlib import suppress

import pytest

from ledger.errors import LedgerError
from ledger.formats.genesis import Genesis
from ledger.home import tls
from ledger.home.chain_store import INCOMPLETE_LABEL, open_chain_store
from ledger.home.folder import Home
from ledger.testnet.making import create_testnet
from tests.support.cluster import cards_in


def changed(home, change):
    fields = json.loads(home.genesis_path.read_text())
    change(fields)
    home.genesis_path.write_text(json.dumps(fields))
    return home.load_genesis()


def test_the_genesis_hash_is_that_of_its_canonical_json(home):
    fields = json.loads(home.genesis_path.read_text())
    canonical = json.dumps(fields, sort_keys=True, separators=(",", ":"))
    assert home.load_genesis().hash == hashlib.sha256(canonical.encode()).digest()


def test_a_genesis_of_version_1_keeps_its_hash_and_its_text(home):
    fields = json.loads(home.genesis_path.read_text())
    assert (fields["version"], fields.pop("app")) == (3, "kvstore")
    del fields["rules"], fields["protocol"]
    fields["version"] = 1
    home.genesis_path.write_text(json.dumps(fields))

    old = home.load_genesis()
    canonical = json.dumps(fields, sort_keys=True, separators=(",", ":"))
    assert (old.app, old.rules) == (None, ())
    assert old.hash == hashlib.sha256(canonical.encode()).digest()
    assert old.to_json() == json.dumps(fields, indent=2) + "\n"


def test_a_genesis_saved_another_way_has_the_same_hash_and_key_order(tmp_path):
    state = {"b": [1.5, None, True], "a": {"Zoë": 2**70, "A": 1}}
    (home,) = create_testnet(tmp_path, nodes=1, app="kvstore", app_state=state)
    original = home.load_genesis()
    fields = dict(reversed(json.loads(original.to_json()).items())) | {"app_state": state}
    validator = fields["validators"][0]
    validator["verify_key"] = validator["verify_key"].upper()
    validator["tls_certificate"] = validator["tls_certificate"].replace("\n", "\r\n")
    text = json.dumps(fields, indent="\t", ensure_ascii=False)
    home.genesis_path.write_text(text, encoding="utf-16", newline="\r\n")

    assert home.load_genesis().hash == original.hash
    assert home.load_genesis().app_state == state
    assert json.dumps(home.load_genesis().app_state) == json.dumps(state, sort_keys=True)


@pytest.mark.parametrize(
    "change",
    [
        lambda genesis: genesis.update(chain_id="other"),
        lambda genesis: genesis.update(delta_ms=101),
        lambda genesis: genesis.update(t_a=0),
        lambda genesis: genesis.update(app="other"),
        lambda genesis: genesis.update(rules=[]),
        lambda genesis: genesis.update(app_state={}),
        lambda genesis: genesis["validators"].reverse(),
        lambda genesis: genesis["validators"][3].update(address="moved.invalid:1"),
    ],
)
def test_a_home_refuses_an_edited_genesis(home, change):
    with pytest.raises(LedgerError, match="a genesis cannot change"):
        home.load_identity(changed(home, change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda genesis: genesis.update(version=4), "has version 4.*versions 1 to 3"),
        (lambda genesis: genesis.update(version=1), "has the keys of version 3"),
        (lambda genesis: genesis.update(protocol=3), "this release is too old"),
        (lambda genesis: genesis.update(rules=["gas"]), "does not know 'gas'"),
        (lambda genesis: genesis.update(app="\x1b[2J"), "printable"),
        (lambda genesis: genesis.update(format="ledger-draft"), "not a ledger-genesis file"),
        (lambda genesis: genesis.update(t_s=2), "Legal choices"),
        (lambda genesis: genesis.update(t_s=True), "t_s: must be a valid integer"),
        (lambda genesis: genesis.update(delta=5), "did you mean 'delta_ms'"),
        (lambda genesis: genesis.pop("time_ms"), "'time_ms' is missing"),
        (lambda genesis: genesis.update(validators=[]), "1 to 64 validators"),
        (lambda genesis: genesis["validators"][1].update(name="node0"), "the same name"),
        (lambda genesis: genesis["validators"][1].update(coin_key="00" * 32), "prime-order"),
        (lambda genesis: genesis["validators"][1].update(verify_key="zz"), "64 hexadecimal"),
        (lambda genesis: genesis["validators"][1].update(tls_certificate="x"), "not a PEM"),
        (
            lambda genesis: genesis["validators"][1].update(
                verify_key=genesis["validators"][0]["verify_key"]
            ),
            "node0 and node1 have the same verify_key",
        ),
    ],
)
def test_a_bad_genesis_names_the_file_and_the_cause(home, change, message):
    with pytest.raises(LedgerError, match=rf"genesis\.json.*{message}"):
        changed(home, change)


def test_secrets_are_private_on_disk_and_in_logs(home):
    for path in (home.validator_keys_path, home.coin_share_path, home.tls_key_path):
        assert path.stat().st_mode & 0o777 == 0o600
    assert repr(home.load_keys()) == "ValidatorKeys()"


@pytest.mark.parametrize(
    ("file", "message"),
    [("coin.json", "not the coin share of node0"), ("tls-certificate.pem", "not the certificate")],
)
def test_the_key_of_another_validator_is_refused(homes, file, message):
    shutil.copy(homes[1].keys_dir / file, homes[0].keys_dir)
    with pytest.raises(LedgerError, match=message):
        homes[0].load_identity(homes[0].load_genesis())


@pytest.mark.parametrize("bit", [0, 255])
def test_a_flipped_bit_in_the_coin_share_is_noticed(home, bit):
    share = json.loads(home.coin_share_path.read_text())
    secret = int.from_bytes(bytes.fromhex(share["secret"]), "little") ^ (1 << bit)
    share["secret"] = secret.to_bytes(32, "little").hex()
    home.coin_share_path.write_text(json.dumps(share))
    with pytest.raises(LedgerError, match="not the coin share"):
        home.load_identity(home.load_genesis())


def test_a_home_has_one_holder_at_a_time(home):
    with home.lock(), pytest.raises(LedgerError, match="in use by another process"), home.lock():
        pass
    with home.lock():
        pass


def test_founding_goes_on_after_an_interruption(home):
    genesis = home.load_genesis()
    identity = home.load_identity(genesis)
    home.coin_share_path.unlink()
    (home.chain_dir / "data.mdb").rename(home.chain_dir / "data.mdb.new")
    home.found(genesis, identity.coin_secret)
    assert home.load_identity(genesis) == identity
    with open_chain_store(home.chain_dir, genesis.hash) as store:
        assert store.label(INCOMPLETE_LABEL) is None
    assert not (home.chain_dir / "data.mdb.new").exists()


def test_a_home_can_be_made_where_empty_folders_stand_ready(tmp_path):
    home = Home(tmp_path)
    for folder in (home.keys_dir, home.chain_dir / "lost+found"):
        folder.mkdir(parents=True)
    assert home.create_validator("a", "127.0.0.1:1", {}).verify_key == home.load_keys().verify_key


def handshake(client_context, server_context):
    """Return the certificate that the server saw."""
    to_server, to_client = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = client_context.wrap_bio(to_client, to_server)
    server = server_context.wrap_bio(to_server, to_client, server_side=True)
    for side in (client, server) * 3:
        with suppress(ssl.SSLWantReadError):
            side.do_handshake()
    assert server.version() == "TLSv1.3"
    return server.getpeercert(binary_form=True)


def test_validators_know_each_other_by_certificate(homes):
    genesis = homes[0].load_genesis()
    server = tls.server_context(homes[0], cards_in(genesis))
    for index in (1, 2, 3):
        seen = handshake(tls.client_context(homes[index], genesis.validators[0].as_card()), server)
        assert [tls.is_certificate_on(card, seen) for card in cards_in(genesis)].index(
            True
        ) == index


def test_one_validator_cannot_answer_for_another(homes):
    genesis = homes[0].load_genesis()
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(
            tls.client_context(homes[0], genesis.validators[1].as_card()),
            tls.server_context(homes[2], cards_in(genesis)),
        )


def test_outsiders_are_refused(home, tmp_path):
    genesis = Genesis.load(home.genesis_path)
    (outsider,) = create_testnet(tmp_path / "other", nodes=1)
    anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    anonymous.check_hostname, anonymous.verify_mode = False, ssl.CERT_NONE
    for client in (tls.client_context(outsider, genesis.validators[0].as_card()), anonymous):
        with pytest.raises(ssl.SSLError, match=r"CERTIFICATE"):
            handshake(client, tls.server_context(home, cards_in(genesis)))
    der = ssl.PEM_cert_to_DER_cert(outsider.tls_certificate_path.read_text())
    assert not any(tls.is_certificate_on(card, der) for card in cards_in(genesis))
