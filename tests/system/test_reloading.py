"""SIGHUP, sent to both of a real node's processes."""

import signal
import ssl
from contextlib import closing, suppress
from http.client import HTTPSConnection

import pytest

from ledger.formats.certificates import generate_certificate
from ledger.home.config_file import render_config
from tests.support.cluster import PATIENCE_S, Cluster, wait_until


class Operator:
    def __init__(self, cluster):
        self.cluster = cluster
        self.home = cluster.homes[0]

    def renew_certificate(self):
        key, certificate = generate_certificate(bytes(32))
        (self.home.path / "key.pem").write_text(key)
        (self.home.path / "chain.pem").write_text(certificate)
        return certificate

    def configure(self, token, changes=None):
        settings = {
            "app": "kvstore",
            "peers.listen": f"127.0.0.1:{self.cluster.peer_port(0)}",
            "api.listen": f"127.0.0.1:{self.cluster.base_port}",
            "api.tls_certificate": "chain.pem",
            "api.tls_key": "key.pem",
            "api.submit_token": token,
        } | (changes or {})
        given = {key: value for key, value in settings.items() if value is not None}
        self.home.config_path.write_text(render_config(given))

    def reload(self, expected):
        seen = len(self.cluster.log(0))
        self.cluster.signal(0, signal.SIGHUP)
        wait_until(lambda: expected in self.cluster.log(0)[seen:])

    def connect(self, certificate):
        context = ssl.create_default_context(cadata=certificate)
        context.check_hostname, context.verify_flags = False, ssl.VERIFY_DEFAULT
        address = ("127.0.0.1", self.cluster.base_port)
        return closing(HTTPSConnection(*address, timeout=PATIENCE_S, context=context))


def submit(connection, token):
    headers = {"Authorization": f"Bearer {token}"}
    with suppress(ConnectionRefusedError):
        connection.request("POST", "/v1/txs?wait=committed", b"a=b", headers)
        answer = connection.getresponse()
        answer.read()
        return answer.status
    connection.close()
    return None


@pytest.fixture
def operator(tmp_path):
    with Cluster(tmp_path, nodes=1) as cluster:
        operator = Operator(cluster)
        operator.certificate = operator.renew_certificate()
        operator.configure("old")
        cluster.launch(0)
        with operator.connect(operator.certificate) as connection:
            wait_until(lambda: submit(connection, "old") == 200)
        yield operator
        cluster.stop(0)


def test_a_new_certificate_and_token_are_taken_up_and_no_connection_ends(operator):
    with operator.connect(operator.certificate) as open_before:
        assert submit(open_before, "old") == 200
        renewed = operator.renew_certificate()
        operator.configure("new", {"mempool.max_txs": 7, "empty_block_interval": "1s"})
        operator.reload("changing empty_block_interval, mempool.max_txs needs a restart")
        assert [submit(open_before, token) for token in ("old", "new")] == [401, 200]
    with operator.connect(renewed) as connection:
        assert submit(connection, "new") == 200


def test_a_reload_that_fails_changes_nothing(operator):
    operator.configure("new")
    (operator.home.path / "key.pem").write_text("half written")
    operator.reload("reloaded nothing: cannot serve TLS")
    operator.configure("new", {"api.tls_certificate": None, "api.tls_key": None})
    operator.reload("reloaded nothing: turning TLS on or off needs a restart")
    operator.home.config_path.write_text("[api")
    operator.reload("is not valid TOML")
    with operator.connect(operator.certificate) as connection:
        assert [submit(connection, token) for token in ("new", "old")] == [401, 200]
