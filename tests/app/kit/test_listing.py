import json
from itertools import islice

import pytest

from app.kit import listing
from app.kit.listing import Scan
from ledger import Application, LocalChain, Refused, answers
from ledger.primitives.state_key import state_key
from ledger.primitives.state_proof import verify_state_proof
from storage.database.transactions import View
from storage.state import store
from storage.state.overlay import Overlay


class Shelf(Application):
    def genesis(self, count):
        for key in ("item", "item/", "item-", "item0", *(f"item/{n:05}" for n in range(count))):
            self.state.set(key, key)

    def execute(self, tx):
        self.state.set("item/00001x", "new")
        self.state.delete("item/00002")
        found = self.state.scan("item/0", **json.loads(tx))
        return [key.decode().removeprefix("item/0000") for key, _ in islice(found, 4)]

    @answers("/computed")
    def computed(self, data):
        return 1


def page_of(chain, **scan):
    return chain._recorder.host.scan(Scan("/item", **scan))


@pytest.mark.parametrize(
    ("arguments", "keys"),
    [
        ({"start": "item/00001"}, ["1", "1x", "3", "4"]),
        ({"start": "item/00002"}, ["3", "4"]),
        ({"start": "a"}, ["0", "1", "1x", "3"]),
        ({"start": "z"}, []),
        ({"reverse": True}, ["4", "3", "1x", "1"]),
        ({"reverse": True, "start": "item/00001"}, ["1", "0"]),
        ({"reverse": True, "start": "z"}, ["4", "3", "1x", "1"]),
        ({"reverse": True, "start": ""}, []),
    ],
)
def test_a_scan_starts_anywhere_and_goes_either_way_over_its_own_writes(arguments, keys):
    with LocalChain(Shelf, 5) as chain:
        assert json.loads(chain.submit(json.dumps(arguments)).data) == keys


@pytest.mark.parametrize("reverse", [False, True])
def test_pages_hold_each_key_once_with_the_proof_of_its_query(reverse):
    with LocalChain(Shelf, 9) as chain:
        pages = [page_of(chain, limit=3, reverse=reverse, prove=True)]
        while pages[-1].has_more:
            after = pages[-1].items[-1].key
            pages.append(page_of(chain, limit=3, reverse=reverse, prove=True, after=after))
        items = [item for page in pages for item in page.items]
        assert len(pages) == 3
        assert [item.key for item in items] == sorted(
            (b"%05d" % n for n in range(9)), reverse=reverse
        )
        for item in items:
            key = state_key("/item", item.key)
            assert verify_state_proof(chain.app_hash, key, item.value, item.proof)


def test_a_page_ends_at_its_bytes(monkeypatch):
    monkeypatch.setattr(listing, "PAGE_BYTES", 30)
    with LocalChain(Shelf, 5) as chain:
        assert len(page_of(chain).items) == 2
        assert len(chain.scan("/item")) == 5
        assert chain.scan("/item", "00003") == {b"00003": b"item/00003"}


@pytest.mark.parametrize("sweep_rows", [100, 10**9])
@pytest.mark.parametrize("where", [{}, {"after": b"02500"}, {"reverse": True}])
def test_a_page_reads_a_few_rows_wherever_it_lies(monkeypatch, sweep_rows, where):
    def counted(scan):
        def counting(*arguments, **named):
            for row in scan(*arguments, **named):
                rows.append(row)
                yield row

        return counting

    monkeypatch.setattr(store, "SWEEP_ROWS", sweep_rows)
    with LocalChain(Shelf, 5000) as chain:
        chain.block()
        chain.restart()
        rows = []
        monkeypatch.setattr(View, "between", counted(View.between))
        monkeypatch.setattr(Overlay, "scan", counted(Overlay.scan))
        assert len(page_of(chain, limit=10, **where).items) == 10
        assert 10 <= len(rows) < 200


def test_only_paths_that_read_keys_can_be_listed():
    with LocalChain(Shelf, 1) as chain, pytest.raises(Refused, match="computes its answers"):
        chain.scan("/computed")
    with LocalChain("accounts") as chain, pytest.raises(Refused, match="did you mean '/balance'"):
        chain.scan("/balances")


def test_a_path_that_holds_keys_but_is_not_listed_is_told_apart_from_a_typo():
    class Narrow(Shelf):
        query_paths = ("/items",)

    with LocalChain(Narrow, 1) as chain:
        with pytest.raises(Refused, match="query_paths leaves it out"):
            chain.query("/item", "00000")
        with pytest.raises(Refused, match="did you mean '/items'"):
            chain.query("/itemz", "00000")
