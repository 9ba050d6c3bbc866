"""What each release hashed and signed. A difference forks a chain: never regenerate a record."""

import json
from pathlib import Path

import pytest

from consensus import wire
from consensus.validators import feldman
from ledger.ceremony.papers import Approval, Deal, Draft
from ledger.formats.export import ExportCertificate
from ledger.formats.genesis import Genesis
from ledger.formats.terms_file import TermsFile
from ledger.home.cards import Card
from tests.system.compatibility import vectors

RELEASED = {
    release: json.loads(Path(__file__).with_name(f"vectors-{release}.json").read_text())
    for release in ("0.1", "0.2")
}
KINDS = {
    kind.FORMAT: kind
    for kind in (Card, Draft, Deal, Approval, Genesis, TermsFile, ExportCertificate)
}


def recorded_in(section):
    return [(release, name) for release, record in RELEASED.items() for name in record[section]]


def test_fixed_inputs_give_the_released_hashes_signatures_and_coins(tmp_path):
    released = RELEASED["0.1"]["computed"] | RELEASED["0.2"]["computed"]
    assert vectors.compute(tmp_path / "state") == released


@pytest.mark.parametrize(("release", "name"), recorded_in("messages"))
def test_a_peer_message_keeps_its_bytes_and_what_its_signature_covers(release, name):
    recorded = RELEASED[release]["messages"][name]
    message = wire.decode(bytes.fromhex(recorded["wire"]))
    statement = getattr(message, "statement", None)
    assert recorded == {
        "wire": wire.encode(message).hex(),
        "lane": message.lane,
        "signed": statement and vectors.COMMITTEE.signed_bytes(statement).hex(),
    }


def load(kind, directory, release="0.1"):
    path = directory / "paper.json"
    path.write_text(json.dumps(RELEASED[release]["documents"][kind.FORMAT]["file"]))
    return kind.load(path)


@pytest.mark.parametrize(("release", "name"), recorded_in("documents"))
def test_a_document_keeps_its_digest(release, name, tmp_path):
    digest = load(KINDS[name], tmp_path, release).digest()
    assert digest.hex() == RELEASED[release]["documents"][name]["digest"]


def test_a_ceremonys_signatures_certificate_and_proof_still_hold(tmp_path):
    card, deal, approval = (load(kind, tmp_path) for kind in (Card, Deal, Approval))
    assert card.fault() is None
    assert deal.endorsement().is_by(card.verify_key)
    assert approval.endorsement().is_by(card.verify_key)
    assert approval.genesis_hash == load(Genesis, tmp_path).hash
    context = deal.draft_hash + card.verify_key
    assert feldman.proves_knowledge(deal.commitments, deal.proof, context)
