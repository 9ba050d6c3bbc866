import pytest

from ledger import LocalChain
from ledger.home.cards import Card
from ledger.node.validator.choosing import PERIOD_MS, chosen_terms
from tests.support.changing import add_candidate, card_of
from tests.support.cluster import Cluster


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("choosing"))
    committee = cluster.homes[0].load_genesis().committee()
    paths = [card_of(cluster, add_candidate(cluster, name, [0])) for name in ("erin", "node1")]
    erin, twin = ({Card.load(path).verify_key: path.read_text()} for path in paths)
    return committee, dict.fromkeys(committee.verify_keys), erin, twin


def test_the_terms_are_alike_within_a_period_and_in_any_order(chain):
    committee, founders, erin, _ = chain
    terms, problems = chosen_terms(committee, founders | erin, 5 * PERIOD_MS)
    assert (terms.thresholds.n, terms.expiry_ms, problems) == (5, 7 * PERIOD_MS, [])
    assert chosen_terms(committee, erin | founders, 6 * PERIOD_MS - 1)[0] == terms


def test_a_key_without_a_usable_card_is_left_out(chain):
    committee, founders, erin, twin = chain
    for extra, words in (
        (dict.fromkeys(erin), "no card"),
        (dict.fromkeys(erin, "{"), "not valid JSON"),
        (dict.fromkeys(erin, LocalChain.card("erin")), "version"),
        (dict(zip(twin, erin.values(), strict=True)), "another key"),
        (twin, "node1 has the same name"),
    ):
        terms, (problem,) = chosen_terms(committee, founders | extra, 0)
        assert terms is None
        assert words in problem
    assert chosen_terms(committee, {}, 0) == (None, [])
