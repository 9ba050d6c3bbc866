"""What version 0.1 hashed and signed. A difference forks a chain: never regenerate the record."""

import json
from pathlib import Path

import pytest

from consensus import wire
from consensus.validators import feldman
from ledger.ceremony.papers import Approval, Deal, Draft
from ledger.formats.genesis import Genesis
from ledger.home.cards import Card
from tests.system.compatibility import vectors

RELEASED = json.loads(Path(__file__).with_name("vectors-0.1.json").read_text())


def test_fixed_inputs_give_the_released_hashes_signatures_and_coins(tmp_path):
    assert vectors.compute(tmp_path / "state") == RELEASED["computed"]


@pytest.mark.parametrize("name", RELEASED["messages"])
def test_a_peer_message_keeps_its_bytes_and_what_its_signature_covers(name):
    recorded = RELEASED["messages"][name]
    message = wire.decode(bytes.fromhex(recorded["wire"]))
    statement = getattr(message, "statement", None)
    assert recorded == {
        "wire": wire.encode(message).hex(),
        "lane": message.lane,
        "signed": statement and vectors.COMMITTEE.signed_bytes(statement).hex(),
    }


def load(kind, directory):
    path = directory / "paper.json"
    path.write_text(json.dumps(RELEASED["documents"][kind.FORMAT]["file"]))
    return kind.load(path)


@pytest.mark.parametrize("kind", [Card, Draft, Deal, Approval, Genesis])
def test_a_document_keeps_its_digest(kind, tmp_path):
    assert load(kind, tmp_path).digest().hex() == RELEASED["documents"][kind.FORMAT]["digest"]


def test_a_ceremonys_signatures_certificate_and_proof_still_hold(tmp_path):
    card, deal, approval = (load(kind, tmp_path) for kind in (Card, Deal, Approval))
    assert card.fault() is None
    assert deal.endorsement().is_by(card.verify_key)
    assert approval.endorsement().is_by(card.verify_key)
    assert approval.genesis_hash == load(Genesis, tmp_path).hash
    context = deal.draft_hash + card.verify_key
    assert feldman.proves_knowledge(deal.commitments, deal.proof, context)
