"""`ledger validators` and `ledger upgrade`, as far as they go with no node running."""

import json

import pytest

from ledger.doctor.examine import examine
from ledger.formats.terms_file import TermsFile
from ledger.formats.versions import LATEST_VERSIONS
from tests.support.changing import add_candidate, card_of, propose, propose_upgrade
from tests.support.cluster import Cluster
from tests.support.operators import fails, invoke


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("changes"), nodes=7, t_s=3, protocol=1, rules=())
    cluster.erin = add_candidate(cluster, "erin", upstreams=[0])
    cluster.twin = add_candidate(cluster, "node1", upstreams=[0])
    return cluster


def thresholds(path):
    terms = TermsFile.load(path).terms()
    return len(terms.members), terms.t_s, terms.t_a


def test_thresholds_default_as_at_founding_unless_the_size_stays(cluster):
    assert thresholds(propose(cluster, 0, add=[cluster.erin])) == (8, 3, 1)
    assert thresholds(propose(cluster, 0, remove=[6])) == (6, 2, 1)
    assert thresholds(propose(cluster, cluster.erin, add=[cluster.twin], remove=[1])) == (7, 3, 0)
    assert thresholds(propose(cluster, 0, "--ts=2")) == (7, 2, 2)


@pytest.mark.parametrize(
    ("flag", "warning"),
    [("--ts=2", "fewer faults"), ("--delta=1ms", "new Δ"), ("--delta=1s", None)],
)
def test_terms_that_weaken_the_network_carry_a_warning(cluster, tmp_path, flag, warning):
    home = cluster.homes[0].path
    said = invoke("validators", "propose", "--home", home, "--out", tmp_path / "t", flag).stderr
    assert warning in said if warning else "Warning" not in said


def test_a_bad_proposal_is_refused_by_name_and_writes_nothing(cluster, tmp_path):
    out, edited = tmp_path / "terms.json", tmp_path / "erin.card.json"
    edited.write_text(card_of(cluster, cluster.erin).read_text().replace("127.0.0.1", "127.0.0.2"))
    for flags, words in (
        ([], "would change nothing"),
        (["--remove=nod1"], "did you mean 'node1'"),
        ([f"--remove=node{index}" for index in range(7)], "1 to 64 validators"),
        (["--ts=3", "--ta=1"], "Legal choices"),
        ([f"--add={edited}"], "the card of erin is bad"),
        ([f"--add={cluster.genesis_path}"], "is not a ledger-card file"),
        ([f"--add={card_of(cluster, cluster.twin)}"], "add --remove node1"),
        ([f"--add={card_of(cluster, cluster.erin)}"] * 2, "have the same"),
    ):
        home = cluster.homes[0].path
        assert words in fails("validators", "propose", "--home", home, "--out", out, *flags)
        assert not out.exists()


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ({}, "is not running"),
        ({"genesis_hash": "00" * 32}, "another chain"),
        ({"ends_epoch": 1}, "for epoch 1"),
        ({"t_s": 4}, "Legal choices"),
        ({"expiry_ms": 1000}, "expired at 1970"),
        ({"validators": []}, "1 to 64"),
    ],
)
def test_bad_terms_never_reach_the_node(cluster, edit, words):
    path = propose(cluster, 0, "--delta=1s")
    path.write_text(json.dumps(json.loads(path.read_text()) | edit))
    assert words in fails("validators", "approve", path, "--home", cluster.homes[0].path, "--yes")


def test_a_candidate_needs_all_four_flags(tmp_path):
    assert "needs --name" in fails("init", "--candidate", "--home", tmp_path, "--name=a")


def test_an_upgrade_keeps_the_committee_and_only_its_file_has_version_2(cluster):
    upgrade, new_coin = propose_upgrade(cluster, 0), propose(cluster, 0, "--new-coin")
    assert thresholds(upgrade) == thresholds(new_coin) == (7, 3, 0)
    assert TermsFile.load(upgrade).terms().versions == LATEST_VERSIONS
    assert [json.loads(path.read_text())["version"] for path in (upgrade, new_coin)] == [2, 1]


@pytest.mark.parametrize(
    ("edit", "versions", "words"),
    [
        ({}, {}, "is not running"),
        ({"delta_ms": 5}, {}, "is no upgrade"),
        ({"t_s": 2}, {}, "is no upgrade"),
        ({"version": 1}, {}, "has the keys of version 2"),
        ({}, {"protocol": "2"}, "versions.protocol: must be a valid integer"),
        ({}, {"rules": ["b", "a"]}, "alphabetical order"),
        ({}, {"rules": ["\x1b[2J"]}, "malformed"),
    ],
)
def test_a_bad_upgrade_never_reaches_the_node(cluster, edit, versions, words):
    path = propose_upgrade(cluster, 0)
    terms = json.loads(path.read_text())
    path.write_text(json.dumps(terms | edit | {"versions": terms["versions"] | versions}))
    assert words in fails("upgrade", "approve", path, "--home", cluster.homes[0].path, "--yes")


def test_the_doctor_advises_the_upgrade_only_where_there_is_one(cluster, tmp_path):
    def versions(home):
        return next(each for each in examine(home) if each.check == "versions")

    assert "protocol 2" in versions(cluster.homes[0]).message
    assert "`ledger upgrade" in versions(cluster.homes[0]).message
    assert versions(Cluster(tmp_path, nodes=1).homes[0]).verdict == "ok"
