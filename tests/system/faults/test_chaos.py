"""One round of every fault, and proof that its checker notices each broken promise."""

from dataclasses import replace

import pytest

from ledger.primitives.accounts import SetKey, Transfer
from ledger.primitives.envelope import sign_tx
from tests.system.faults import changes, chaos
from tests.system.faults.history import Burst, History, Model, Read, Report, violations
from tests.system.faults.load import ADDRESSES, BALANCES, KEYS

ALICE, BOB = ADDRESSES[:2]
PAY = sign_tx(KEYS[0], Transfer(to=BOB, amount=300), chain_id="c", nonce=0)
OVERDRAW = sign_tx(KEYS[0], Transfer(to=BOB, amount=701), chain_id="c", nonce=1)
NOTE = sign_tx(KEYS[1], SetKey(key=b"k", value=b"\xff\xfe"), chain_id="c", nonce=0)
CHAIN = [[PAY, OVERDRAW], [NOTE, PAY]]

BURSTS = [Burst([PAY, OVERDRAW], 1), Burst([NOTE], 4)]
REPORTS = [
    Report(PAY, "committed", 2, (1, 0), 0),
    Report(OVERDRAW, "committed", 3, (1, 1), 30),
    Report(NOTE, "accepted", 5),
    Report(PAY, "committed", 6, (2, 1), 12),
]
READ = Read(0, "/balance", ALICE, 1, asked_s=7, heard_s=8, height=2, value=b"700")
OLD_READ = Read(1, "/kv", "k", 0, asked_s=9, heard_s=10, height=1, value=None)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_promises_hold_through_a_round_of_every_fault(tmp_path):
    chaos.run(tmp_path, seed=1, duration_s=0)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_change_survives_a_fault_in_each_step(tmp_path):
    changes.run(tmp_path, seed=1, changes=1)


def findings(chain=CHAIN, bursts=BURSTS, reports=REPORTS, reads=(READ, OLD_READ)):
    return violations(History(bursts, reports, reads), Model(BALANCES, chain))


def test_a_true_history_passes():
    assert findings() == []
    assert findings(reads=[replace(OLD_READ, height=2, value=b"\xff\xfe")]) == []
    assert findings(reads=[READ, replace(OLD_READ, node=0, asked_s=7.5)]) == []


@pytest.mark.parametrize(
    ("finding", "fault"),
    [
        ("accepted and lost", {"chain": CHAIN[:1], "reports": REPORTS[:3]}),
        ("a false receipt", {"reports": [replace(REPORTS[0], place=(1, 1))]}),
        ("a false receipt", {"reports": [replace(REPORTS[3], code=0)]}),
        ("never sent", {"bursts": BURSTS[:1]}),
        ("reordered", {"bursts": [Burst([OVERDRAW, PAY], 1), BURSTS[1]]}),
        ("overtaking", {"bursts": [BURSTS[0], Burst([NOTE], 6.5)]}),
        ("a false read", {"reads": [replace(READ, value=b"400")]}),
        ("a false read", {"reads": [replace(OLD_READ, value=b"\xff\xfe")]}),
        ("below min_height", {"reads": [replace(OLD_READ, min_height=2)]}),
        ("gone back", {"reads": [READ, replace(OLD_READ, node=0)]}),
    ],
)
def test_each_broken_promise_is_found(finding, fault):
    (found,) = findings(**fault)
    assert found.startswith(finding)
