"""Release 0.2 cannot decode the proof of an upgrade, so it is refused just before it would try."""

import pytest
from msgspec.structs import replace

from consensus.chain.store import JOURNAL, MARKS, proof_key, put
from ledger.errors import RequestError
from ledger.formats.epochs import before_any_upgrade, encode_proof, epochs_page
from ledger.formats.versions import LATEST_VERSIONS
from ledger.home.chain_store import create_chain_store, open_chain_store, read_lineage
from ledger.home.folder import Home
from ledger.home.journal import open_journal
from tests.system.compatibility.stored import unpack


@pytest.fixture
def lineage(tmp_path):
    """Epoch 1 began with an ordinary change, and epoch 2 with an upgrade, which is not signed."""
    home = Home(unpack("0.2", tmp_path) / "node0")
    lineage = read_lineage(home.chain_dir, home.load_genesis())
    (change,) = lineage.proofs
    terms = replace(change.charter.terms, epoch=1, conditions=(True, LATEST_VERSIONS))
    lineage.restore(replace(change, charter=replace(change.charter, terms=terms)))
    return lineage


def test_only_an_upgrade_raises_the_stores_version_and_the_journal_survives_it(lineage, tmp_path):
    create_chain_store(path := tmp_path / "chain", b"genesis")
    versions = []
    for proof in lineage.proofs:
        with open_chain_store(path, b"genesis") as store:
            store.write([(JOURNAL, b"vote", b"signed")] if not versions else [])
            store.write([put(MARKS, proof_key(proof.epoch), proof)])
            versions.append(store.version)
    with open_chain_store(path, b"genesis") as store, open_journal(store, recover=False) as journal:
        assert [*versions, store.version] == [1, 3, 3]
        assert list(journal.scan(JOURNAL)) == [(b"vote", b"signed")]


def test_its_client_gets_the_epochs_before_an_upgrade_and_is_then_told_that_it_is_too_old(lineage):
    page = before_any_upgrade(epochs_page(lineage, 1))
    assert (page.latest, [each.proof for each in page.epochs]) == (
        2,
        [encode_proof(lineage.proofs[0])],
    )
    with pytest.raises(RequestError, match="this client is too old"):
        before_any_upgrade(epochs_page(lineage, 2))
    assert before_any_upgrade(epochs_page(lineage, 3)).epochs == []
