"""`join` behind a poor link."""

import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.request import Request

import pytest

from ledger.errors import LedgerError
from ledger.executor.snapshots import snapshot_heights
from ledger.maintenance import download
from ledger.maintenance.join import join
from ledger.maintenance.replay import replay
from tests.support.cluster import opener, run_ledger
from tests.support.repairs import quietly, standing

LIST = "/v1/snapshots"
EPOCHS = "/v1/epochs?from=1"
CHUNKS = [f"{LIST}/15/{index}" for index in range(3)]
DROP = object()
ERRORS = {
    404: b'{"error": {"code": "not_found", "message": "no such chunk"}}',
    502: b"<html>a proxy's own page</html>",
}


@pytest.fixture
def link(source, monkeypatch):
    """Makes a URL that leads to the source. `alter(path, body)` gives a body, a status or DROP."""
    monkeypatch.setattr(download, "RETRY_AFTER_S", 0.01)

    def make(alter, passed=()):
        asked = []

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                asked.append(self.path)
                headers = {name: self.headers[name] for name in passed if name in self.headers}
                with opener.open(Request(source.urls[0] + self.path, headers=headers)) as response:
                    whole = response.read()
                status, body = response.status, alter(self.path, whole)
                if isinstance(body, int):
                    status, body = body, ERRORS[body]
                self.send_response(status)
                self.send_header("Content-Length", len(whole if body is DROP else body))
                self.end_headers()
                self.wfile.write(whole[: len(whole) // 2] if body is DROP else body)

            def log_message(self, *_):
                pass

        server = servers.enter_context(HTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        servers.callback(server.shutdown)
        return f"http://127.0.0.1:{server.server_port}", asked

    with ExitStack() as servers:
        yield make


@pytest.mark.parametrize("fault", [DROP, 502])
def test_a_failed_request_costs_only_itself(early, link, fault):
    failed = set()

    def fail_once(path, body):
        return body if path in failed else failed.add(path) or fault

    url, asked = link(fail_once)
    assert join(early, [url], quietly).height == 15
    assert asked == [path for path in (LIST, EPOCHS, *CHUNKS) for _ in range(2)]


def test_a_link_that_never_carries_a_whole_chunk_is_enough(early, link, monkeypatch):
    monkeypatch.setattr(download, "PATIENCE_S", 10)
    url, asked = link(lambda path, body: DROP if len(body) > 100_000 else body, passed=["Range"])
    assert join(early, [url.removeprefix("http://")], quietly).height == 15
    assert asked.count(CHUNKS[0]) > 3


def test_the_command_shows_its_progress(early, source):
    lines = run_ledger("join", "--home", early.path, "--from", source.urls[0]).stderr.splitlines()
    assert [line.rpartition(": ")[2] for line in lines if line.startswith("Fetching")][-1] == "100%"
    assert "Loading the snapshot: 100%" in lines


def test_another_node_goes_on_where_one_failed(early, link):
    failing, _ = link(lambda path, body: DROP if path in CHUNKS[1:] else body)
    sound, asked = link(lambda path, body: body)
    join(early, [failing, sound], quietly)
    assert asked == [LIST, EPOCHS, *CHUNKS[1:]]


def test_the_next_run_goes_on_where_one_gave_up(early, link, monkeypatch):
    monkeypatch.setattr(download, "PATIENCE_S", 0)
    failing, _ = link(lambda path, body: DROP if path == CHUNKS[2] else body)
    with pytest.raises(LedgerError, match="run the command again"):
        join(early, [failing], quietly)
    assert standing(early) == (1, 3, 3)

    sound, asked = link(lambda path, body: body)
    result = run_ledger("join", "--home", early.path, "--from", sound)
    assert "Joined at height 15" in result.stdout
    assert "Fetching 2.3 MiB of height 15: " in result.stderr
    assert asked == [LIST, EPOCHS, CHUNKS[2]]
    assert not early.download_dir.exists()


def test_one_node_with_a_wrong_chunk_does_not_spoil_the_others(early, link):
    wrong, _ = link(lambda path, body: body.replace(b"vv", b"ww") if path in CHUNKS else body)
    sound, _ = link(lambda path, body: body)
    assert join(early, [wrong, sound], quietly).height == 15


def test_a_snapshot_that_is_replaced_on_the_way_is_looked_for_again(early, link):
    url, asked = link(lambda path, body: 404 if path != LIST and asked.count(LIST) < 2 else body)
    assert join(early, [url], quietly).height == 15


def test_an_older_snapshot_serves_if_the_newest_cannot_be_had(early, link):
    url, _ = link(lambda path, body: 404 if path in CHUNKS else body)
    assert join(early, [url], quietly).height == 10


def test_a_node_that_takes_snapshots_keeps_the_one_it_joined_from(source, early, monkeypatch):
    monkeypatch.setenv("LEDGER_STORAGE_SNAPSHOT_INTERVAL", "5")
    join(early, source.urls, quietly)
    assert snapshot_heights(early.snapshots_dir) == [15]
    assert replay(early, quietly).height == 15
