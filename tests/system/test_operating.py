"""Observers, snapshots, pruning, backups, audits and the guards of a public API."""

import datetime
import json
import shutil
import ssl
import urllib.request

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from ledger.executor.snapshots import Snapshots
from storage.state.authenticated import AuthenticatedState
from tests.support.cluster import Cluster, http, opener, run_ledger, txs_of, wait_until

PRUNING = {"LEDGER_STORAGE_KEEP_BLOCKS": "3", "LEDGER_STORAGE_SNAPSHOT_INTERVAL": "4"}


def succeed(*arguments):
    result = run_ledger(*arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def fail(*arguments):
    result = run_ledger(*arguments)
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr


def write_until_pruned(cluster, indexes, past=1):
    count = 0

    def pruned():
        nonlocal count
        count += 1
        cluster.submit(indexes[0], b"key%d=%d" % (count, past))
        return all(
            cluster.get(index, "/v1/status")["first_height"] > past + 1
            and cluster.get(index, "/v1/snapshots")["snapshots"]
            for index in indexes
        )

    wait_until(pruned)


def assert_level(cluster, one, other):
    def standing(index):
        status = cluster.get(index, "/v1/status")
        return status["height"], status["app_hash"]

    wait_until(lambda: standing(one) == standing(other))


@pytest.mark.slow
def test_an_observer_follows_serves_and_passes_transactions_on(tmp_path):
    with Cluster(
        tmp_path, nodes=1, env={"LEDGER_API_SUBMIT_TOKEN": "a-long-test-token"}
    ) as cluster:
        cluster.start()
        cluster.env = {}
        observer = cluster.add_observer([cluster.urls[0]], {"observer.token": "a-long-test-token"})
        stranger = cluster.add_observer([cluster.urls[0]])
        cluster.start(observer, stranger)

        for url in (cluster.urls[0], cluster.urls[stranger]):
            status, answer = http(f"{url}/v1/txs", b"a=0")
            assert status in (400, 401)
            assert "needs this node's token" in answer["error"]["message"]
        txs = [b"a=%d" % n for n in range(1, 50)]
        assert {result["code"] for result in cluster.submit_many(observer, txs)} == {0}
        assert cluster.query(observer, "/kv", "a") == b"49"

        cluster.kill(observer)
        cluster.start(observer).submit(observer, b"b=1")
        assert txs_of(cluster.agreed_blocks()) == [*txs, b"b=1"]
        cluster.kill(0)
        wait_until(lambda: cluster.get(observer, "/v1/status")["state"] == "short_of_peers")


def test_an_observer_reports_a_failure_and_halts_on_a_result_of_its_own(tmp_path):
    (tmp_path / "picky.py").write_text(
        "from ledger import Application, Refused\n"
        "class Picky(Application):\n"
        "    def execute(self, tx):\n"
        "        if tx == b'bad':\n"
        "            raise Refused('no thanks')\n"
        "class Odd(Picky):\n"
        "    def execute(self, tx):\n"
        "        super().execute(tx)\n"
        "        self.state.set(b'odd', tx)\n"
    )
    with Cluster(tmp_path, nodes=1, app=f"{tmp_path / 'picky.py'}:Picky") as cluster:
        observer = cluster.add_observer(cluster.urls[:1], {"app": f"{tmp_path / 'picky.py'}:Odd"})
        cluster.start()
        assert cluster.submit(observer, b"bad")["log"] == "no thanks"

        cluster.submit(0, b"good")
        wait_until(lambda: cluster.get(observer, "/v1/status")["state"] == "halted")
        reason = cluster.get(observer, "/v1/status")["waiting_for"]
        assert "height 2" in reason
        assert cluster.get(0, "/v1/status")["app_hash"] in reason
        assert http(f"{cluster.urls[observer]}/v1/blocks/2")[0] == 503


@pytest.mark.slow
def test_an_observer_is_not_ready_when_its_upstream_is_not(tmp_path):
    with Cluster(tmp_path, nodes=3) as cluster:
        observer = cluster.add_observer(cluster.urls[:1])
        cluster.start(0, 1, observer).kill(1)
        wait_until(lambda: http(f"{cluster.urls[observer]}/readyz")[0] == 503)
        assert "it is short_of_peers" in cluster.get(observer, "/v1/status")["waiting_for"]


def test_an_observer_ignores_an_upstream_on_another_chain(tmp_path):
    with Cluster(tmp_path / "a", nodes=1) as ours, Cluster(tmp_path / "b", nodes=1) as theirs:
        theirs.start().submit(0, b"a=theirs")
        observer = ours.add_observer([theirs.urls[0], ours.urls[0]])
        ours.start().submit(0, b"a=ours")
        assert txs_of(ours.agreed_blocks()) == [b"a=ours"]
        ours.await_log(observer, "it sent an invalid block")


@pytest.mark.slow
def test_an_observer_and_a_validator_join_from_a_snapshot_after_pruning(tmp_path):
    with Cluster(tmp_path, env=PRUNING) as cluster:
        cluster.start()
        first = cluster.submit(3, b"early=1")
        cluster.stop(3)
        write_until_pruned(cluster, [0, 1, 2], past=first["height"] + 1)

        status, answer = http(f"{cluster.urls[0]}/v1/blocks/1")
        assert (status, answer["error"]["code"]) == (410, "pruned")
        status, answer = http(f"{cluster.urls[0]}/v1/txs/{first['hash']}")
        assert (status, "pruned" in answer["error"]["message"]) == (404, True)

        observer = cluster.add_observer(cluster.urls[:2])
        for late in (observer, 3):
            cluster.start(late, ready=False)
            wait_until(lambda i=late: "ledger join" in cluster.get(i, "/v1/status")["waiting_for"])
            cluster.stop(late)
            home = cluster.homes[late].path
            assert "Joined at" in succeed("join", "--home", home, "--from", cluster.urls[0])
            assert "Sound" in succeed("verify", "--home", home)
            cluster.start(late)
            assert cluster.submit(late, b"from%d=1" % late)["code"] == 0
            assert_level(cluster, 0, late)
            assert cluster.query(late, "/kv", "early") == b"1"


@pytest.mark.slow
def test_a_forged_snapshot_is_refused_and_changes_nothing(tmp_path):
    with Cluster(tmp_path, nodes=1, env=PRUNING) as cluster:
        write_until_pruned(cluster.start(), [0])
        cluster.stop(0)
        snapshots = Snapshots(cluster.homes[0].snapshots_dir)
        height = snapshots.heights()[-1]
        shutil.rmtree(cluster.homes[0].snapshots_dir)
        with AuthenticatedState(tmp_path / "forged") as state:
            state.update({b"kv/key1": b"forged"})
            state.seal(height)
            state.commit()
            snapshots.begin(height, state.export_snapshot())
            while snapshots.is_writing:
                snapshots.write_some()
        cluster.start()

        home = cluster.homes[cluster.add_observer(cluster.urls[:1])]
        assert "but the validators certified" in fail("join", "--home", home.path)
        assert not home.app_dir.exists()


@pytest.mark.slow
def test_a_backup_of_a_running_node_is_sound_and_will_not_sign_unasked(tmp_path):
    with Cluster(tmp_path, nodes=1) as cluster:
        cluster.start().submit_many(0, [b"k%d=v" % n for n in range(100)])
        height, home, copy = cluster.height(0), cluster.homes[0].path, tmp_path / "copy"
        assert f"height {height}" in succeed("backup", "--home", home, copy)
        assert "already exists" in fail("backup", "--home", home, copy)
        assert "in use by another process" in fail("verify", "--home", home)
        cluster.stop(0)

        assert f"blocks 1 to {height}" in succeed("verify", "--home", copy)
        assert "came from `ledger backup`" in fail("run", "--home", copy)
        shutil.rmtree(home)
        copy.rename(home)
        cluster.start(flags=["--recover"])
        assert cluster.query(0, "/kv", "k99") == b"v"
        assert cluster.submit(0, b"again=1")["code"] == 0


@pytest.mark.parametrize("store", ["chain", "app"])
def test_verify_finds_one_altered_byte(tmp_path, store):
    with Cluster(tmp_path, nodes=1) as cluster:
        cluster.start().submit(0, b"owed=one hundred")
        cluster.stop(0)
        home = cluster.homes[0]
        assert "blocks 1 to 1" in succeed("verify", "--home", home.path)
        file = home.data_dir / store / "data.mdb"
        file.write_bytes(file.read_bytes().replace(b"one hundred", b"two hundred"))
        assert "is damaged" in fail("verify", "--home", home.path)


def write_certificate(certificate_path, key_path):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "localhost")])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    certificate_path.write_bytes(certificate.public_bytes(pem))
    key_path.write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )


def test_the_api_can_have_tls_and_allowed_origins(tmp_path):
    certificate, key = tmp_path / "api.pem", tmp_path / "api.key"
    write_certificate(certificate, key)
    env = {
        "LEDGER_API_TLS_CERTIFICATE": str(certificate),
        "LEDGER_API_TLS_KEY": str(key),
        "LEDGER_API_CORS_ORIGINS": "https://shop.example.org",
        "LEDGER_LOG_FORMAT": "json",
    }
    context = ssl.create_default_context(cafile=certificate)
    secure = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    )
    with Cluster(tmp_path, nodes=1, env=env) as cluster:
        cluster.launch(0)
        wait_until(lambda: "serves https://" in cluster.log(0))
        url = f"https://localhost:{cluster.peer_port(0) + 1}/v1/status"

        def allowed(origin, method):
            request = urllib.request.Request(url, headers={"Origin": origin}, method=method)
            with secure.open(request) as response:
                return response.headers["Access-Control-Allow-Origin"]

        for method in ("GET", "OPTIONS"):
            assert allowed("https://shop.example.org", method) == "https://shop.example.org"
            assert allowed("https://other.example.org", method) is None
        with pytest.raises(OSError):
            opener.open(f"{cluster.urls[0]}/v1/status")
        cluster.stop(0)
        assert json.loads(cluster.log(0).splitlines()[-1])["message"] == "stopped"
