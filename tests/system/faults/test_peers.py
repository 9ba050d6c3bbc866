"""The peer port of one real validator, node1. The tests play node0, node2 and strangers."""

import asyncio
import socket
import ssl
from contextlib import suppress
from datetime import UTC, datetime

import aiohttp
import msgspec
import pytest
from aiohttp import web
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from nacl.signing import VerifyKey

from consensus import wire
from consensus.chain.batch import NO_DIGEST, Batch
from consensus.gossip.pool import Offer
from consensus.message import Lane
from consensus.recovery import Nudge
from consensus.validators.crypto import Ed25519Crypto
from ledger.home import tls
from ledger.node.validator.links.link import MAX_FRAME_MESSAGES, max_frame_bytes
from ledger.node.validator.links.mesh import MAX_INBOUND_CONNECTIONS, RELINK_INTERVAL_S
from tests.support.cluster import Cluster, cards_in, run_ledger, wait_until
from tests.support.waiting import until
from tests.support.wires import Wires, process_of

NODE = 1
PEM = serialization.Encoding.PEM


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("peers"), nodes=3) as cluster:
        cluster.genesis = cluster.homes[0].load_genesis()
        yield cluster.start(NODE, ready=False)
        assert "Traceback" not in cluster.log(NODE)


@pytest.fixture
async def dial(cluster):
    """Open a link as node0, or with another TLS context."""
    own = tls.client_context(cluster.homes[0], cluster.genesis.validators[NODE].as_card())
    headers = {
        "Ledger-Protocol": str(wire.PROTOCOL_VERSION),
        "Ledger-Genesis": cluster.genesis.hash.hex(),
    }

    async def dial(lane="consensus", context=own, *, patient=True):
        url = f"wss://127.0.0.1:{cluster.peer_port(NODE)}/{lane}"
        while True:
            try:
                return await session.ws_connect(url, headers=headers, ssl=context)
            except aiohttp.WSServerHandshakeError as error:
                if error.status != 429 or not patient:
                    raise
                await asyncio.sleep(RELINK_INTERVAL_S / 2)

    async with aiohttp.ClientSession() as session:
        yield dial


def frame(*messages):
    return msgspec.msgpack.encode([wire.encode(message) for message in messages])


def forge(context, cluster, index, forgery, directory):
    """Give the context a new key, with a certificate that imitates that validator's."""
    home, key = cluster.homes[index], Ed25519PrivateKey.generate()
    genuine = x509.load_pem_x509_certificate(home.tls_certificate_path.read_bytes())
    genuine_key = serialization.load_pem_private_key(home.tls_key_path.read_bytes(), None)
    child = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "child")])
    subject, signer = {
        "self-signed": (genuine.subject, key),
        "signed by a validator": (child, genuine_key),
        "signed by a validator, in its name": (genuine.subject, genuine_key),
    }[forgery]
    dates = (datetime(2000, 1, 1, tzinfo=UTC), datetime(2999, 1, 1, tzinfo=UTC))
    builder = x509.CertificateBuilder(genuine.subject, subject, key.public_key(), 1, *dates)
    secret = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path = directory / "forged.pem"
    path.write_bytes(secret + builder.sign(signer, None).public_bytes(PEM))
    context.load_cert_chain(path)
    return context


FORGERIES = ["self-signed", "signed by a validator", "signed by a validator, in its name"]


@pytest.mark.parametrize("forgery", [None, *FORGERIES])
async def test_nobody_dials_in_without_a_validator_s_key(cluster, dial, forgery, tmp_path):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if forgery:
        forge(context, cluster, 0, forgery, tmp_path)
    with pytest.raises(aiohttp.ClientConnectionError):
        await dial(context=context)


@pytest.mark.parametrize("forgery", FORGERIES)
def test_nobody_answers_without_a_validator_s_key(cluster, forgery, tmp_path):
    context = forge(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), cluster, 2, forgery, tmp_path)
    with socket.create_server(("127.0.0.1", cluster.peer_port(2))) as impostor:
        impostor.settimeout(60)
        with impostor.accept()[0] as dialled, pytest.raises(OSError):
            context.wrap_socket(dialled, server_side=True)
    wait_until(lambda: "its certificate is not the one on its card" in cluster.log(NODE))


async def test_a_validator_cannot_redirect_a_link(cluster, aiohttp_server):
    asked = []

    async def redirect(request):
        asked.append(request.path)
        raise web.HTTPTemporaryRedirect("/elsewhere")

    node2 = web.Application()
    node2.router.add_get("/{path}", redirect)
    context = tls.server_context(cluster.homes[2], cards_in(cluster.genesis))
    await aiohttp_server(node2, port=cluster.peer_port(2), ssl=context)
    await until(lambda: "it answered with a redirect" in cluster.log(NODE))
    assert "/elsewhere" not in asked


@pytest.mark.parametrize("source", ["127.0.0.2", pytest.param("127.0.0.1", marks=pytest.mark.slow)])
async def test_half_open_handshakes_keep_no_validator_out(cluster, dial, source):
    async def link_up(lane):
        while True:
            with suppress(aiohttp.ClientError):
                return await dial(lane)
            await asyncio.sleep(0.2)

    earlier = await dial("consensus")
    with Wires(cluster.peer_port(NODE)) as wires:
        for _ in range(MAX_INBOUND_CONNECTIONS + 50):
            wires.open(b"\x16\x03\x01", source)
        async with asyncio.timeout(60):
            later = await link_up("bulk")
        await until(lambda: cluster.get(NODE, "/v1/status")["peers"][0]["connected"])
        assert len(process_of(cluster, NODE).net_connections("tcp")) < MAX_INBOUND_CONNECTIONS + 60
    await asyncio.gather(earlier.close(), later.close())


async def test_a_validator_cannot_relink_at_will(dial):
    loop = asyncio.get_running_loop()
    began_s = loop.time()
    tries = await asyncio.gather(*(dial(patient=False) for _ in range(30)), return_exceptions=True)
    refused = [each.status for each in tries if isinstance(each, Exception)]
    assert set(refused) <= {429}
    assert len(tries) - len(refused) <= 1 + (loop.time() - began_s) / RELINK_INTERVAL_S


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\xc1", "malformed"),
        (frame(*[Nudge()] * (MAX_FRAME_MESSAGES + 1)), f"length <= {MAX_FRAME_MESSAGES}"),
        (frame(Offer(Batch(0, 0, 1, NO_DIGEST, b""), bytes(64))), "on the wrong lane"),
        (bytes(max_frame_bytes(Lane.CONSENSUS) + 1), "exceeds limit"),
    ],
    ids=["noise", "too many", "wrong lane", "too large"],
)
async def test_a_bad_frame_ends_the_link_and_nothing_else(cluster, dial, data, cause):
    seen, link = len(cluster.log(NODE)), await dial()
    with suppress(ConnectionError):  # from the frame or a pong, if the node has hung up by then
        await link.send_bytes(data)
        async for _ in link:
            pass
    await until(lambda: cause in cluster.log(NODE)[seen:])
    assert cluster.get(NODE, "/healthz") == {"status": "ok"}


async def test_equivocation_is_stored_served_and_shown(cluster, dial):
    identity = cluster.homes[0].load_identity(cluster.genesis)
    crypto = Ed25519Crypto(cluster.genesis.committee(), identity)
    twins = [Batch(0, 0, 1, NO_DIGEST, payload) for payload in (b"one", b"another")]
    link = await dial("bulk")
    await link.send_bytes(frame(*(Offer(b, crypto.sign(b.tip.statement)) for b in twins)))
    await until(lambda: cluster.get(NODE, "/v1/status")["evidence_count"] == 1)
    cluster.await_log(NODE, "node0 signed conflicting messages")

    cluster.kill(NODE)
    cluster.start(NODE, ready=False)
    (served,) = cluster.get(NODE, "/v1/evidence")["evidence"]
    key = VerifyKey(cluster.genesis.validators[0].verify_key)
    for name, twin in zip(("first", "second"), twins, strict=True):
        assert twin.tip.digest in key.verify(msgspec.convert(served[name], bytes))
    shown = run_ledger("evidence", "--node", cluster.urls[NODE])
    assert shown.stdout.splitlines()[1].split() == ["node0", "batch", "1"], shown.stderr
