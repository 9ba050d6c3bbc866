"""What probes, browsers and Prometheus ask of one real node, in the ways that they ask it."""

import json
import socket
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from ledger.node.api.server import ALL_ROUTES
from tests.support.cluster import PATIENCE_S, Cluster, wait_until

EVENT_SOURCE = {"Accept": "text/event-stream"}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("probes"), nodes=1) as cluster:
        cluster.start().submit(0, b"large=" + bytes(600_000))
        yield cluster
        assert "Traceback" not in cluster.log(0)


def ask(cluster, stack, method, path, headers=None):
    connection = HTTPConnection("127.0.0.1", cluster.base_port, timeout=PATIENCE_S)
    stack.enter_context(closing(connection)).request(method, path, headers=headers or {})
    return stack.enter_context(connection.getresponse())


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def next_event(stream):
    lines = iter(lambda: stream.readline().decode().rstrip("\n"), "")
    return dict(line.split(": ", 1) for line in lines)


@pytest.mark.parametrize(
    "path",
    [
        *("/healthz", "/readyz", "/metrics", "/", "/explorer/main.js", "/openapi.json", "/status"),
        *("/v1/status", "/v1/blocks/1", "/block?height=1", "/v1/events?from=1", "/v1/blocks/999"),
    ],
)
def test_head_is_get_without_the_body(cluster, stack, path):
    with socket.create_connection(("127.0.0.1", cluster.base_port), PATIENCE_S) as connection:
        connection.sendall(f"HEAD {path} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n".encode())
        head, _, body = connection.makefile("rb").read().decode().partition("\r\n\r\n")
    got = ask(cluster, stack, "GET", path)
    assert head.startswith(f"HTTP/1.1 {got.status} ")
    assert f"Content-Type: {got.headers['Content-Type']}" in head
    assert body == ""


def test_head_submits_nothing(cluster, stack):
    answer = ask(cluster, stack, "HEAD", '/broadcast_tx_commit?tx="head=1"')
    assert (answer.status, answer.headers["Allow"]) == (405, "GET, OPTIONS")
    assert cluster.query(0, "/kv", "head") is None


@pytest.mark.parametrize(("method", "status"), [("DELETE", 405), ("OPTIONS", 204)])
def test_every_route_says_which_methods_it_takes(cluster, stack, method, status):
    for route in ALL_ROUTES:
        answer = ask(cluster, stack, method, route.path.replace("{", "").replace("}", ""))
        assert answer.status == status, route.path
        assert {*route.methods, "OPTIONS"} <= set(answer.headers["Allow"].split(", "))


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/metrics"])
def test_a_probe_may_add_parameters(cluster, stack, path):
    assert ask(cluster, stack, "GET", f"{path}?verbose&_=1").status == 200


def test_a_stream_cut_off_before_its_first_block_skips_none(cluster, stack):
    opening = next_event(ask(cluster, stack, "GET", "/v1/events", EVENT_SOURCE))
    missed = cluster.submit(0, b"missed=1")
    again = ask(cluster, stack, "GET", "/v1/events", {"Last-Event-ID": opening["id"]})
    assert next_event(again) == opening
    assert json.loads(next_event(again)["data"])["receipts"] == [missed]


@pytest.mark.parametrize(
    ("connections", "status", "code"), [(1024, 429, "busy"), (4, 503, "unavailable")]
)
def test_a_full_node_asks_an_event_source_to_come_back(tmp_path, stack, connections, status, code):
    env = {"LEDGER_API_MAX_CONNECTIONS": str(connections)}
    with Cluster(tmp_path, nodes=1, env=env).start() as cluster:
        wait_until(lambda: ask(cluster, stack, "GET", "/v1/events?from=9").status == 200)
        while (refused := ask(cluster, stack, "GET", "/v1/events?from=9")).status == 200:
            next_event(refused)
        assert (refused.status, refused.headers["Retry-After"]) == (status, "1")
        stream = ask(cluster, stack, "GET", "/v1/events?from=9", EVENT_SOURCE)
        assert (stream.status, stream.headers["Content-Type"]) == (200, "text/event-stream")
        fields = next_event(stream) | next_event(stream)
        assert (fields["retry"], fields["event"], fields.get("id", "8")) == ("1000", "error", "8")
        assert json.loads(fields["data"])["error"]["code"] == code
        assert stream.read() == b""


def test_metrics_have_both_processes_and_a_peer_before_its_first_fault(tmp_path, stack):
    with Cluster(tmp_path, nodes=2).start(0, ready=False) as cluster:
        text = ask(cluster, stack, "GET", "/metrics").read().decode()
        node = psutil.Process(cluster.processes[0].pid)
        started = [node.create_time(), node.children()[0].create_time()]
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert samples["ledger_peer_faults_total", "node1"] == 0
    for prefix, start_s in zip(("", "ledger_application_"), started, strict=True):
        assert samples[f"{prefix}process_start_time_seconds",] == pytest.approx(start_s, abs=0.02)
        assert samples[f"{prefix}process_resident_memory_bytes",] > 0
