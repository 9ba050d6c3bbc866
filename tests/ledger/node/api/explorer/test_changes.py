"""The validators' page and old blocks, while a real committee changes."""

import pytest
from playwright.sync_api import expect

from tests.support.changing import add_candidate, approve, await_status, propose, upgrade
from tests.support.cluster import Cluster

pytestmark = pytest.mark.slow


def test_a_change_is_shown_while_it_waits_and_afterwards(page, tmp_path):
    with Cluster(tmp_path, delta_ms=2000) as cluster:
        old_height = cluster.start().submit(0, b"old=1")["height"]
        erin = add_candidate(cluster, "erin")
        approve(cluster, terms := propose(cluster, 1, add=[erin], remove=[0]), 1)
        page.goto(cluster.urls[1])
        page.get_by_role("link", name="See what it waits for").click()
        pending = page.locator(".card", has_text="Pending change")
        expect(pending).to_contain_text("1 approval, of 3 needed")
        expect(pending).to_contain_text("It is waiting for 2 more approvals")
        expect(pending.locator(".chip")).to_have_text(["+ erin", "\u2212 node0"])
        expect(pending.locator(".members li > *")).to_have_text(
            [
                *("node0", "leaves", "No approval", ""),
                *("node1", "stays", "Approved", "Not ready"),
                *("node2", "stays", "No approval", "Not ready"),
                *("node3", "stays", "No approval", "Not ready"),
                *("erin", "joins", "", "Not ready"),
            ]
        )

        approve(cluster, terms, 2, 3)
        expect(pending).to_contain_text("no link to erin")
        expect(pending.get_by_text("Ready", exact=True)).to_have_count(3)

        cluster.start(erin)
        expect(page.locator(".heading .badge")).to_have_text("Epoch 1")
        expect(pending).to_have_count(0)
        chips = ["+ erin", "\u2212 node0", "node0", "node1", "node2", "node3"]
        expect(page.locator(".epochs .chip")).to_have_text(chips)
        # The seats are now 1 to 4, and so no longer the places in the list.
        expect(page.locator(".validators .name")).to_have_text(["node1", "node2", "node3", "erin"])
        await_status(cluster, 0, role="retired")
        cluster.kill(2)
        badges = page.locator(".validators .badge")
        expect(badges).to_have_text(["This node", "Unreachable", "Up", "Up"])

        new_height = cluster.submit(1, b"new=2")["height"]
        signers = page.locator(".facts > div", has_text="Result signed by").locator(".chip")
        names = ["node0", "node1", "node2", "node3", "erin"]
        for height in (new_height, old_height):
            page.goto(f"{cluster.urls[1]}/#/block/{height}")
            signatures = cluster.get(1, f"/v1/headers/{height}")["signatures"]
            seats = sorted(each["signer"] for each in signatures)
            expect(signers).to_have_text([names[seat] for seat in seats])

        page.goto(f"{cluster.urls[0]}/#/validators")
        expect(badges).to_have_text(["Unknown"] * 4)
        cluster.kill(3)  # the chain is now stalled, which a retired node cannot see
        page.get_by_role("link", name="Overview").click()
        expect(page.locator(".state")).to_contain_text("This node is retired from the validators.")
        expect(page.locator(".state")).not_to_contain_text("Nothing is waiting")


def test_an_upgrade_is_shown_while_it_waits_and_afterwards(page, tmp_path):
    with Cluster(tmp_path, nodes=1, protocol=1, rules=()) as cluster:
        status = cluster.start().get(0, "/v1/status")
        terms = {"protocol": 2, "rules": ["a-rule"], "digest": "00", "expires": status["clock"]}
        progress = {"approved": [], "ready": [], "approvals_needed": 1, "waiting_for": "approval"}
        peer = {"index": 1, "name": "old", "connected": True, "delay_ms": 1, "latest_protocol": 1}
        # One validator's approval takes effect at once, so its waiting is staged.
        waiting = status | {"changes": [status | terms | progress], "peers": [peer]}
        page.route("**/v1/status", lambda route: route.fulfill(json=waiting))
        page.goto(cluster.urls[0])
        expect(page.locator("main")).to_contain_text("An upgrade is pending.")
        page.get_by_role("link", name="See what it waits for").click()
        pending = page.locator(".card", has_text="Pending upgrade")
        expect(pending.locator(".versions")).to_have_text("Protocol 1 → 2. Rules: + a-rule.")
        expect(pending).to_contain_text("Cannot run protocol 2old")

        page.unroute("**/v1/status")
        upgrade(cluster, [0])
        rules = ", ".join(f"+ {rule}" for rule in cluster.get(0, "/v1/status")["rules"])
        expect(page.locator(".epochs .versions")).to_have_text(
            [f"Protocol 1 → 2. Rules: {rules}.", "Protocol 1. No optional rules."]
        )
        expect(pending).to_have_count(0)
