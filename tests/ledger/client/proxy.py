"""A proxy in front of a real node, which a test makes lie, refuse, hang up or lag."""

import http.client
import json
import threading
from contextlib import closing, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit


@dataclass
class Request:
    method: str
    path: str
    body: bytes
    headers: dict

    @property
    def submits(self):
        return self.method == "POST"


@dataclass
class Reply:
    status: int
    body: object
    headers: dict = field(default_factory=dict)


def error_reply(status, code, **headers):
    return Reply(status, {"error": {"code": code, "message": f"scripted {code}"}}, headers)


class Proxy:
    """Set `handle(request)` to return a Reply, or None to hang up. `forward` asks the node.

    An event stream goes through `alter_event(block)`, which returns None to hang up.
    """

    def __init__(self, upstream):
        self.upstream = urlsplit(upstream).netloc
        self.requests = []
        self.closing = threading.Event()
        self.handle = self.forward
        self.alter_event = lambda block: block
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.proxy = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self.closing.set()
        self._server.shutdown()
        self._server.server_close()

    def forward(self, request):
        with closing(http.client.HTTPConnection(self.upstream, timeout=90)) as connection:
            connection.request(request.method, request.path, request.body or None)
            response = connection.getresponse()
            return Reply(response.status, json.loads(response.read()))

    def alter(self, prefix, change):
        """Apply `change` to the body of each successful answer under a path."""

        def handle(request):
            reply = self.forward(request)
            if request.path.startswith(prefix) and reply.status == 200:
                change(reply.body)
            return reply

        self.handle = handle

    def substitute(self, asked, other):
        """Answer truthfully, but about something else."""

        def handle(request):
            request.path = request.path.replace(asked, other)
            return self.forward(request)

        self.handle = handle


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        proxy = self.server.proxy
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Request(self.command, self.path, body, dict(self.headers))
        proxy.requests.append(request)
        with suppress(OSError):
            if self.path.startswith("/v1/events"):
                self._relay_events(proxy)
            elif reply := proxy.handle(request):
                self.send_response(reply.status)
                for name, value in reply.headers.items():
                    self.send_header(name.replace("_", "-"), value)
                self.end_headers()
                self.wfile.write(json.dumps(reply.body).encode())

    def do_POST(self):
        self.do_GET()

    def log_message(self, *_):
        pass

    def _relay_events(self, proxy):
        with closing(http.client.HTTPConnection(proxy.upstream, timeout=90)) as connection:
            connection.request("GET", self.path)
            response = connection.getresponse()
            self.send_response(response.status)
            self.end_headers()
            for line in response:
                if line.startswith(b"data: "):
                    block = proxy.alter_event(json.loads(line[6:]))
                    if block is None:
                        self.wfile.write(line[: len(line) // 2])
                        return
                    line = b"data: %s\n" % json.dumps(block).encode()
                self.wfile.write(line)
