"""No handshake, frame or approval from a validator's keys ends a real node or breaks a route."""

import base64
import hashlib
import re
import socket
from contextlib import suppress
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.msgpack import encode
from msgspec.structs import replace

from consensus import wire
from consensus.chain.terms import draft_terms
from consensus.epochs.deals import Deal
from consensus.epochs.messages import Approval, approval_statement
from consensus.message import Lane
from consensus.simulator.world.keys import make_candidate
from consensus.validators.committee import Card
from consensus.validators.crypto import Ed25519Crypto
from ledger.home import tls
from ledger.node.validator.links.greeting import PATHS, own_greeting
from tests.fuzz.oddities import MESSAGE_TYPES, ODD_TEXTS, Oddities, damaged, fuzz
from tests.support.cluster import PATIENCE_S, Cluster, cards_in, opener, wait_until
from tests.support.operators import succeeds
from tests.system.byzantine.links import CLOSE, PING, frames_of, websocket_frame

pytestmark = pytest.mark.slow

#: The tests play the others. The node dials `DIALLED`, and each of `DIALLERS` dials the node.
NODE, DIALLED, APPROVER, *DIALLERS = range(8)
ROUTES = ["/", "/healthz", "/metrics", "/v1/status", "/v1/epochs", "/v1/evidence"]
WEBSOCKET_GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"

odd_values = st.sampled_from([*map(str.encode, ODD_TEXTS), b"\xff\xfe", b"a " * 4000]) | st.binary()
odd_headers = st.dictionaries(
    st.sampled_from(
        [
            *own_greeting(b"", "kvstore"),
            *("Content-Length", "Transfer-Encoding", "Content-Encoding", "Set-Cookie", "Cookie"),
            *("Sec-WebSocket-Extensions", "Sec-WebSocket-Protocol", "Sec-WebSocket-Key", "Host"),
        ]
    ),
    odd_values | st.just(b"permessage-deflate; server_max_window_bits=1"),
    min_size=1,
    max_size=2,
)
contents = [encode([wire.encode(Oddities(Random(2)).make(kind))]) for kind in MESSAGE_TYPES]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("links"), nodes=8) as cluster:
        cluster.genesis = cluster.homes[NODE].load_genesis()
        cluster.greeting = own_greeting(cluster.genesis.hash, "kvstore")
        yield cluster.start(NODE, ready=False)


def assert_unharmed(cluster):
    for route in ROUTES:
        with opener.open(cluster.urls[NODE] + route, timeout=PATIENCE_S) as response:
            assert response.status == 200
    log = cluster.log(NODE)
    assert "Traceback" not in log
    assert all(re.match(r"\d{4}-", line) and line.isprintable() for line in log.split("\n")[:-1])


def head(first_line, *header_sets):
    upgrade = {"Upgrade": "websocket", "Connection": "Upgrade"}
    headers = upgrade | {name: value for each in header_sets for name, value in each.items()}
    values = (each if isinstance(each, bytes) else each.encode() for each in headers.values())
    lines = (name.encode() + b": " + value for name, value in zip(headers, values, strict=True))
    return b"\r\n".join([first_line.encode(), *lines, b"", b""])


def dial(cluster, own, lane, headers=None):
    """Return the connection, and the status that the node answered with if it did."""
    context = tls.client_context(cluster.homes[own], cards_in(cluster.genesis)[NODE])
    address = ("127.0.0.1", cluster.peer_port(NODE))
    connection = context.wrap_socket(socket.create_connection(address, PATIENCE_S))
    usual = {"Host": "node", "Sec-WebSocket-Version": "13", "Sec-WebSocket-Key": "A" * 22 + "=="}
    connection.sendall(head(f"GET {PATHS[lane]} HTTP/1.1", usual, cluster.greeting, headers or {}))
    return connection, connection.recv(4096)[9:12]


def link(cluster, lane, owners=DIALLERS):
    """A node takes a new link from a peer only so often, so several peers take turns."""

    def try_each():
        for own in owners:
            connection, status = dial(cluster, own, lane)
            if status == b"101":
                return connection
            connection.close()
        return None

    return wait_until(try_each)


def wait_for_the_end(connection):
    with suppress(OSError):
        connection.sendall(websocket_frame(b"", CLOSE))
        connection.settimeout(1)  # a damaged length can leave the node waiting for more
        while connection.recv(65536):
            pass


@fuzz(50)
@given(own=st.sampled_from(DIALLERS), lane=st.sampled_from(Lane), headers=odd_headers)
def test_odd_headers_in_a_peer_s_request(cluster, own, lane, headers):
    with suppress(OSError):
        dial(cluster, own, lane, headers)[0].close()
    assert_unharmed(cluster)


@fuzz(10)
@given(status=st.sampled_from([101, 101, 101, 200, 403, 409, 999]), headers=odd_headers)
def test_odd_headers_in_a_peer_s_answer(cluster, status, headers):
    context = tls.server_context(cluster.homes[DIALLED], cards_in(cluster.genesis))
    with socket.create_server(("127.0.0.1", cluster.peer_port(DIALLED))) as server:
        server.settimeout(PATIENCE_S)
        with context.wrap_socket(server.accept()[0], server_side=True) as connection:
            key = re.search(rb"(?i)Sec-WebSocket-Key: (\S+)", connection.recv(65536))[1]
            accept = base64.b64encode(hashlib.sha1(key + WEBSOCKET_GUID).digest())
            usual = {"Sec-WebSocket-Accept": accept}
            connection.sendall(head(f"HTTP/1.1 {status} X", usual, cluster.greeting, headers))
            wait_for_the_end(connection)
    assert_unharmed(cluster)


@fuzz(50)
@given(
    lane=st.sampled_from(Lane),
    data=damaged(contents).map(websocket_frame)
    | damaged([websocket_frame(contents[0]), websocket_frame(b"ping", PING)])
    | st.builds(websocket_frame, st.binary(), st.integers(0, 255)),
)
def test_damaged_frames(cluster, lane, data):
    with link(cluster, lane) as connection:
        connection.sendall(data)
        wait_for_the_end(connection)
    assert_unharmed(cluster)


def test_odd_terms_that_one_peer_approves_are_shown_as_text(cluster):
    """One approval is too few for the node to dial anyone, so these cards are only shown."""
    committee, random = cluster.genesis.committee(), Random(0)
    crypto = Ed25519Crypto(committee, cluster.homes[APPROVER].load_identity(cluster.genesis))
    cards = [Card(make_candidate(random).verify_key, *[text] * 3) for text in ODD_TEXTS]
    terms = draft_terms(committee, cards, expiry_ms=2**62)
    deal = replace(Oddities(random).make(Deal), dealer=APPROVER)
    approval = Approval(terms, deal, crypto.sign(approval_statement(terms.digest, deal.digest)))
    with link(cluster, Lane.BULK, [APPROVER]) as connection:
        connection.sendall(*frames_of([approval]))
        (change,) = wait_until(lambda: cluster.get(NODE, "/v1/status")["changes"])
        assert {each["name"] for each in change["validators"]} == set(ODD_TEXTS)
        shown = succeeds("validators", "list", "--node", cluster.urls[NODE])
        assert "<script>" in shown
        assert all(map(str.isprintable, shown.split("\n")))
        assert_unharmed(cluster)
