"""`tx_search` over more than 10,000 matches, on a real node."""

from base64 import b64decode

import pytest

from tests.support.cluster import Cluster
from tests.support.outside import complaint, post, result

MATCHES = 10_050
TAGGER = """
from ledger import Application


class Tagger(Application):
    def execute(self, tx):
        self.emit("tag", all="yes", even=int(tx) % 2 == 0, number=int(tx))
"""


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    directory = tmp_path_factory.mktemp("search")
    (directory / "tagger.py").write_text(TAGGER)
    with Cluster(directory, nodes=1, app=f"{directory}/tagger.py:Tagger").start() as cluster:
        for start in range(0, MATCHES, 1005):
            cluster.submit_many(0, [b"%d" % number for number in range(start, start + 1005)])
        yield cluster.urls[0]


@pytest.mark.parametrize("order_by", ["asc", "desc"])
@pytest.mark.parametrize(
    ("query", "numbers"),
    [
        ("tag.all='yes'", range(MATCHES)),
        ("tag.all='yes' AND tx.height>=0 AND tx.height<=9007199254740991", range(MATCHES)),
        ("tx.height>0", range(MATCHES)),
        ("tag.all='yes' AND tag.even='true'", range(0, MATCHES, 2)),
        ("tag.all='yes' AND tag.number>=7", range(7, MATCHES)),
        ("tag.all='yes' AND tag.number='10049'", [10_049]),
    ],
    ids=str,
)
def test_every_page_is_within_reach_and_the_count_is_exact(url, query, numbers, order_by):
    ordered = list(numbers)[:: -1 if order_by == "desc" else 1]
    last = (len(ordered) + 99) // 100
    options = {"query": query, "per_page": "100", "order_by": order_by}
    for page in (last, 1, (last + 1) // 2):
        found = result(post(url, "tx_search", page=str(page), **options))
        on_page = [int(b64decode(each["tx"])) for each in found["txs"]]
        assert on_page == ordered[100 * (page - 1) : 100 * page]
        assert found["total_count"] == str(len(ordered))
    assert f"[1, {last}]" in complaint(post(url, "tx_search", page=str(last + 1), **options))
