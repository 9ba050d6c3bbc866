"""`ledger status` names the peers that need an operator's attention."""

from cli.chain import _peers
from ledger.models import PeerStatus, Status


def test_peers_are_named_if_down_flooding_or_on_another_release():
    troubles = [
        {"version": "0.3.0"},
        {"version": "0.4.0"},
        {},
        {"connected": False},
        {"connected": False, "flooding": True},
    ]
    peers = [
        PeerStatus(**{"index": at, "name": f"n{at}", "connected": True, "delay_ms": None} | each)
        for at, each in enumerate(troubles)
    ]
    assert _peers(Status.model_construct(version="0.3.0", peers=peers)) == (
        "3 of 5 connected; on 0.4.0: n1; on an older release: n2; down: n3; flooding: n4"
    )
