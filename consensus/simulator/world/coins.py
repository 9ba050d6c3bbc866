"""Gives the adversary each coin as soon as its own shares and those sent add up to t_s+1."""

from collections.abc import Sequence

from consensus.agreement.binary_agreement import FIXED_COINS, RoundShare, round_coin_name
from consensus.agreement.block_agreement import elect_leader
from consensus.agreement.iteration import LeaderShare, leader_coin_name
from consensus.chain.lineage import Lineage
from consensus.simulator.world.network import Network
from consensus.simulator.world.stand_in import StandInCrypto
from consensus.step import Step
from consensus.validators.committee import Statement


class CoinWatcher:
    def __init__(self, network: Network, lineage: Lineage, corrupt: Sequence[int]) -> None:
        self._network = network
        self._lineage = lineage
        self._corrupt = corrupt
        self._shares: dict[Statement, dict[int, bytes]] = {}
        self._values: dict[Statement, int] = {}
        self._contributors: dict[int, tuple[int, ...]] = {}  # those of the previous block, by slot
        network.observers.append(self._observe)

    def round_coin(self, slot: int, instance: int, number: int) -> bool | None:
        if number in FIXED_COINS:
            return FIXED_COINS[number]
        value = self._value(slot, round_coin_name(slot, instance, number))
        return None if value is None else bool(value % 2)

    def leader(self, slot: int, iteration: int) -> int | None:
        return elect_leader(
            self._lineage.at(slot),
            self._contributors.get(slot, ()),
            iteration,
            lambda number: self._value(slot, leader_coin_name(slot, number)),
        )

    def _value(self, slot: int, name: Statement) -> int | None:
        shares, nodes = self._shares.get(name), self._network.nodes
        if shares and name not in self._values:
            committee = self._lineage.at(slot)
            # Real secrets of later epochs stay inside the replicas.
            has_secrets = committee.epoch == 0 or isinstance(nodes[0].crypto, StandInCrypto)
            corrupt = [each for each in self._corrupt if has_secrets and each in committee.seats]
            if len({*shares, *corrupt}) >= committee.thresholds.one_honest:
                shares = shares | {i: nodes[i].crypto.make_share(name) for i in corrupt}
                coin = nodes[0].crypto.combine_shares(name, shares)
                self._values[name] = int.from_bytes(coin, "big")
        return self._values.get(name)

    def _observe(self, index: int, step: Step) -> None:
        node = self._network.nodes[index]
        for _, message in step.sends:
            if isinstance(message, LeaderShare):
                name = leader_coin_name(message.slot, message.iteration)
                if message.slot not in self._contributors:
                    parent = node.parent_of(message.slot)
                    self._contributors[message.slot] = parent.contributors
            elif isinstance(message, RoundShare):
                name = round_coin_name(message.slot, message.instance, message.round)
            else:
                continue
            self._shares.setdefault(name, {})[node.validator] = message.share
