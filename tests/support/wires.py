"""Raw connections to a node on loopback. Another loopback address is another client."""

import json
import select
import socket
from contextlib import ExitStack, suppress
from http.client import HTTPResponse

import psutil

from tests.support.cluster import PATIENCE_S

GREEDY = "127.0.0.2"


class Wires(ExitStack):
    """Closes the connections that it made."""

    def __init__(self, port):
        super().__init__()
        self._port = port

    def open(self, data=b"", source=GREEDY):
        """The small buffer makes a client that does not read stall the node's writes soon."""
        wire = self.enter_context(socket.socket())
        wire.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * 1024)
        wire.settimeout(PATIENCE_S)
        wire.bind((source, 0))
        wire.connect(("127.0.0.1", self._port))
        with suppress(ConnectionError):
            wire.sendall(data)
        return wire


def get(path):
    return b"GET %s HTTP/1.1\r\nHost: node\r\n\r\n" % path.encode()


def raw_post(path, body, length=None):
    head = b"POST %s HTTP/1.1\r\nHost: node\r\nContent-Length: %d\r\n\r\n"
    return head % (path.encode(), length or len(body)) + body


def response_on(wire):
    response = HTTPResponse(wire)
    response.begin()
    return response


def answer_on(wire):
    with response_on(wire) as response:
        return response.status, json.loads(response.read())


def readable(wires):
    """Those on which the node has said something, or hung up."""
    poll = select.poll()
    for wire in wires:
        poll.register(wire, select.POLLIN)
    ready = {descriptor for descriptor, _ in poll.poll(0)}
    return [wire for wire in wires if wire.fileno() in ready]


def process_of(cluster, index=0):
    return psutil.Process(cluster.processes[index].pid)
