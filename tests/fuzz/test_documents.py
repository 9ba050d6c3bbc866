"""An address, a card or a terms file is refused with a reason, or is safe to act on."""

import json
import socket
import ssl
from contextlib import suppress
from types import SimpleNamespace

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from yarl import URL

from consensus.epochs.deals import make_deal
from ledger.errors import LedgerError
from ledger.formats.genesis import Genesis, fault_in_card
from ledger.formats.terms_file import TermsFile
from ledger.home import tls
from ledger.home.cards import Card
from ledger.maintenance import changes
from ledger.primitives.card import CardError, read_card
from ledger.util.hostport import HostPort
from tests.fuzz.oddities import ODD_TEXTS, damaged, fuzz
from tests.support.changing import add_candidate, card_of, propose
from tests.support.cluster import Cluster
from tests.support.operators import fails

UNUSABLE = [
    "[::1%a..b]:26656",
    "[::1%a@b]:1",
    "[::1%a b]:1",
    "[::1%\u00e9]:1",
    f"[::1%{'a' * 64}]:1",
]

_parts = st.text("a1.-_%:@#?[ \u00df\u3002\uff11\u00ad", max_size=6) | st.text(max_size=3)
_hosts = st.tuples(st.sampled_from(["", "xn--", "a.", "127.0.0.", "a" * 60]), _parts).map("".join)
addresses = _hosts.map("{}:1".format) | _parts.map("[::1%{}]:1".format)
json_values = st.recursive(
    st.sampled_from([*ODD_TEXTS, "\ud800", "00" * 32, "ff" * 32, None, True, 2**62, 10**400])
    | st.integers(-1, 130)
    | st.floats()
    | addresses,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=3,
)


@pytest.fixture(scope="module")
def papers(tmp_path_factory):
    """A testnet that does not run, a candidate's card, and terms that add the candidate."""
    cluster = Cluster(tmp_path_factory.mktemp("documents"), nodes=2)
    erin = add_candidate(cluster, "erin", upstreams=[0])
    return SimpleNamespace(
        home=cluster.homes[0],
        committee=changes.current_committee(cluster.homes[0]),
        keys=cluster.homes[erin].load_keys(),
        card=card_of(cluster, erin).read_bytes(),
        terms=propose(cluster, 0, add=[erin]).read_bytes(),
        path=cluster.directory / "fuzzed.json",
    )


@st.composite
def edited(draw, text):
    """The JSON with one value replaced or removed."""
    document = holder = json.loads(text)
    while True:
        key = draw(
            st.sampled_from(list(holder if isinstance(holder, dict) else range(len(holder))))
        )
        if not (holder[key] and isinstance(holder[key], dict | list) and draw(st.integers(0, 5))):
            break
        holder = holder[key]
    if draw(st.integers(0, 9)):
        holder[key] = draw(json_values)
    else:
        del holder[key]
    return json.dumps(document).encode()


def prepare_to_dial(text):
    """Take an address through all that encodes it for a dial, with no lookup and no packet."""
    address = HostPort.parse(text)
    url = URL(f"wss://{address}/")
    assert (url.port, url.user, url.path_qs, url.fragment) == (address.port, None, "/", "")
    with suppress(socket.gaierror):
        socket.getaddrinfo(url.raw_host, url.port, flags=socket.AI_NUMERICHOST)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.wrap_bio(ssl.MemoryBIO(), ssl.MemoryBIO(), server_hostname=url.raw_host.rstrip("."))


def check_address(text):
    try:
        address = HostPort.parse_dialable(text).require_usable()
    except LedgerError:
        return
    assert HostPort.parse(str(address)) == address
    prepare_to_dial(str(address))


def check_card(papers, data):
    with suppress(CardError):
        read_card(data.decode(errors="replace"))
    papers.path.write_bytes(data)
    try:
        card = Card.load_checked(papers.path).as_card()
    except LedgerError:
        return
    prepare_to_link(papers, card)


def check_terms_file(papers, data):
    papers.path.write_bytes(data)
    try:
        terms = changes.load_terms(papers.path, papers.committee)
    except LedgerError:
        return
    assert TermsFile.of(terms).terms() == terms
    make_deal(terms, 0, b"secret")
    for card in terms.cards.values():
        prepare_to_link(papers, card)


def prepare_to_link(papers, card):
    assert fault_in_card(card) is None
    tls.client_context(papers.home, card)
    prepare_to_dial(card.address)


def signed_card(papers, **changed):
    fields = dict(Card.parse(papers.card.decode(), "the card"))
    del fields["signature"]
    return Card.signed(papers.keys, **fields | changed).to_json().encode()


@fuzz(300)
@given(addresses)
@example("\uff11.\uff12:1")
def test_an_address_that_passes_can_be_dialled(text):
    check_address(text)


@pytest.mark.parametrize("text", ["[fe80::1%eth0.100]:1", "[fe80::1%2]:1", "a_b.example.:1"])
def test_a_usual_address_passes(text):
    assert str(HostPort.parse_dialable(text).require_usable()) == text


@pytest.mark.parametrize("address", UNUSABLE)
def test_an_unusable_address_enters_by_no_door(papers, address, tmp_path):
    home, words = ("--home", papers.home.path), "must be an interface's name"
    new_home = ("--home", tmp_path / "home", "--dir", tmp_path)
    assert words in fails("init", *new_home, "--name=erin", "--app=kvstore", "--address", address)

    papers.path.write_bytes(signed_card(papers, address=address))
    assert words in fails(
        "validators", "propose", *home, "--out", tmp_path / "terms", "--add", papers.path
    )

    terms = json.loads(papers.terms)
    terms["validators"][-1]["address"] = address
    papers.path.write_text(json.dumps(terms))
    assert words in fails("validators", "approve", papers.path, *home, "--yes")


def test_a_chain_that_has_an_unusable_address_still_opens_and_can_change(papers):
    stored = json.loads(papers.home.load_genesis().to_json())
    stored["validators"][0]["address"] = UNUSABLE[0]
    committee = Genesis.parse(json.dumps(stored), "the genesis").committee()
    terms = changes.propose(committee, delta_ms=1000)
    papers.path.write_text(TermsFile.of(terms).to_json())
    assert changes.load_terms(papers.path, committee).cards[0].address == UNUSABLE[0]


@fuzz(100)
@given(st.data())
def test_a_damaged_card_is_refused_or_can_be_linked_with(papers, data):
    check_card(papers, data.draw(damaged([papers.card]) | edited(papers.card)))


@fuzz(60)
@given(st.data())
def test_an_odd_card_that_its_owner_signed_is_refused_or_can_be_linked_with(papers, data):
    certificate = json.loads(papers.card)["tls_certificate"]
    ders = damaged([ssl.PEM_cert_to_DER_cert(certificate)])
    odd_fields = st.fixed_dictionaries({"address": addresses}) | st.fixed_dictionaries(
        {"tls_certificate": ders.map(ssl.DER_cert_to_PEM_cert)}
    )
    with suppress(LedgerError):
        check_card(papers, signed_card(papers, **data.draw(odd_fields)))


@fuzz(100)
@given(st.data())
def test_a_damaged_terms_file_is_refused_or_can_be_approved(papers, data):
    check_terms_file(papers, data.draw(damaged([papers.terms]) | edited(papers.terms)))
