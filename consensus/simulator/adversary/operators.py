"""Operators who change the validators at the worst moments, and do only what the manual asks.

They approve in their own time, sometimes also rival terms that soon expire, and may withdraw and
approve again. They may begin the next change as soon as one is made, and switch a node off the
moment that it has retired. A node that has slept through a change is given the proofs, as it would
be by another's API. An honest validator that has retired may see its seat go to a new key.
"""

from contextlib import suppress
from functools import partial

from consensus.chain.lineage import EpochProof
from consensus.chain.terms import Terms, TermsError, draft_terms
from consensus.replica import Replica
from consensus.simulator.checks.verdict import Check, Violation
from consensus.simulator.lineups import DELTA_MS
from consensus.simulator.stage import Stage
from consensus.step import Step, Time
from consensus.validators.committee import Versions

RETRY_DELTAS = 3
API_DELTAS = 40
LONG_EXPIRY_DELTAS = 10**7


class Operators:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._network, self._random, self._scenario = stage.network, stage.random, stage.scenario
        self._proposed = 0  # how many changes have been proposed
        self._terms: list[Terms] = []  # the rival terms of the latest proposal
        self._leaving = {index for index in self._scenario.honest if stage.chance(0.6)}
        self._leaving -= {each for lineup in self._scenario.changes[1:] for each in lineup.members}
        self._network.observers.append(self._observe)
        stage.after(self._random.uniform(0, 8), self._propose)
        self._network.at(API_DELTAS * DELTA_MS, self._show_proofs)

    def undone(self) -> Violation | None:
        scenario, epoch = self._scenario, self._stage.committee.epoch
        if epoch < len(scenario.changes) and scenario.is_due(epoch):
            return Violation(Check.CHANGE_IS_MADE, f"epoch {epoch} does not end")
        for index in scenario.lasting:
            if replica := self._network.nodes[index].replica:
                if replica.role == "member" and (pending := replica.pending_changes()):
                    detail = f"v{index} has a change that waits for {pending[0].waiting_for}"
                    return Violation(Check.CHANGE_IS_MADE, detail)
                if replica.role == "departing":
                    return Violation(Check.CHANGE_IS_MADE, f"v{index} cannot retire")
        return None

    def _propose(self) -> None:
        stage, committee = self._stage, self._stage.committee
        lineup, is_due = (
            self._scenario.changes[committee.epoch],
            self._scenario.is_due(committee.epoch),
        )
        if is_due and lineup.reused in self._scenario.steady and not self._rekey(lineup.reused):
            self._network.at(self._network.now_ms + RETRY_DELTAS * DELTA_MS, self._propose)
            return
        is_upgrade = lineup.protocol > committee.versions.protocol
        soon = self._random.randint(5, 60)
        deltas = LONG_EXPIRY_DELTAS if is_due else soon
        lifetimes = self._random.choice(([deltas], [deltas, deltas + 1], [soon // 2, deltas]))
        self._terms = [
            draft_terms(
                committee,
                [self._network.cards[each] for each in lineup.members],
                expiry_ms=self._network.now.wall_ms + lifetime * DELTA_MS,
                t_s=lineup.thresholds.t_s,
                t_a=lineup.thresholds.t_a,
                delta_ms=lineup.delta_ms,
                versions=Versions(lineup.protocol) if is_upgrade else None,
                awaits_newcomers=all(
                    each in self._scenario.lasting or each in committee.seats
                    for each in lineup.members
                ),
            )
            for lifetime in lifetimes
        ]
        stage.trace.note(None, f"the operators propose {lineup.describe()}")
        self._proposed += 1
        spread = self._random.choice((0, 1, 6, 30))
        for index, node in enumerate(self._network.nodes):
            for terms in self._terms if node.validator in committee.seats else ():
                stage.after(spread * self._random.random(), partial(self._approve, index, terms))
                if stage.chance(0.1):
                    stage.after(self._random.uniform(0, 12), partial(self._withdraw, index, terms))

    def _rekey(self, place: int) -> bool:
        """Replace a retired node by one with new keys. Return False if it has not retired yet."""
        network, old = self._network, self._network.nodes[place]
        if old.replica and old.replica.role != "retired":
            return False
        network.crash(place)
        node = network.nodes[network.add_candidate(place)]
        node.accepted, node.clock_offset_ms = old.accepted, old.clock_offset_ms
        self._stage.trace.note(place, "is replaced by a node with new keys")
        network.start(place)
        return True

    def _withdraw(self, index: int, terms: Terms) -> None:
        def withdraw(replica: Replica, now: Time) -> None:
            with suppress(TermsError):
                replica.withdraw(now, terms.digest)

        self._network.tell(index, withdraw)

    def _approve(self, index: int, terms: Terms) -> None:
        """Approve the terms again and again, until their epoch ends or they expire."""
        network, entropy = self._network, self._random.randbytes(32)

        def approve(replica: Replica, now: Time) -> None:
            with suppress(TermsError):
                replica.approve(now, terms, entropy)
                self._stage.approvals.setdefault(terms.digest, set()).add(index)

        if terms.epoch == self._stage.committee.epoch and terms.expiry_ms > network.now.wall_ms:
            network.tell(index, approve)
            again_ms = network.now_ms + RETRY_DELTAS * DELTA_MS
            network.at(again_ms, partial(self._approve, index, terms))

    def _observe(self, index: int, _step: Step) -> None:
        stage, node = self._stage, self._network.nodes[index]
        if self._terms and stage.committee.epoch == self._proposed:
            self._terms = []
            if self._proposed < len(self._scenario.changes):
                stage.after(self._random.choice((0, 0, 2, 10)), self._propose)
        if node.mempool and node.validator not in stage.committee.seats:
            payloads = list(node.mempool)
            node.mempool.clear()
            stage.after(0, partial(self._forward, payloads))
        if index in self._leaving and node.has_retired:
            self._leaving.remove(index)
            stage.after(0, partial(self._switch_off, index))

    def _forward(self, payloads: list[bytes]) -> None:
        self._network.submit(self._stage.witness, *payloads)

    def _switch_off(self, index: int) -> None:
        self._stage.trace.note(index, "has retired, and is switched off")
        self._network.crash(index)

    def _show_proofs(self) -> None:
        network, source = self._network, self._network.nodes[self._stage.witness]
        for index in network.running:
            for proof in source.archive.proofs():
                network.tell(index, partial(_learn, proof))
            if network.nodes[index].mempool:
                network.drive(index)
        network.at(network.now_ms + API_DELTAS * DELTA_MS, self._show_proofs)


def _learn(proof: EpochProof, replica: Replica, now: Time) -> None:
    replica.learn_epoch(now, proof)
