"""Two meshes on loopback: they link whichever of them can dial, and crossed dials settle."""

import asyncio
import socket
from contextlib import asynccontextmanager
from importlib.metadata import version

import msgspec
import pytest

from consensus.message import Lane
from consensus.recovery import Nudge
from consensus.validators.committee import Card
from ledger.node.core.metrics import Metrics
from ledger.node.validator import recovering
from ledger.node.validator.links import greeting, link, mesh
from tests.support.cluster import PATIENCE_S, Cluster
from tests.support.waiting import until


class Side:
    finds_use = True

    def __init__(self, cluster, index, settings=None):
        home = cluster.homes[index]
        self.ups = self.downs = self.heard = 0
        self.metrics = Metrics()
        config, genesis = home.load_config(settings or {}), home.load_genesis()
        self.mesh = mesh.Mesh(home, config, genesis, self, self.metrics)
        self.other = genesis.validators[1 - index].as_card()
        self.mesh.set_peers({7: (self.other, True)})

    def link_up(self, *_):
        self.ups += 1

    def link_down(self, *_):
        self.downs += 1

    def receive(self, *_):
        self.heard += 1
        return self.finds_use

    @property
    def peer(self):
        return self.mesh.peer(self.other.verify_key)


@asynccontextmanager
async def running(*sides):
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(side.mesh.run()) for side in sides]
        yield
        for task in tasks:
            task.cancel()


async def linked(*sides):
    for side in sides:
        await until(lambda s=side: s.peer.is_connected)


async def greet(*sides):
    for side in sides:
        side.mesh.send(None, Nudge())
    for side in sides:
        await until(lambda s=side: s.heard)


@pytest.fixture
def cluster(tmp_path):
    return Cluster(tmp_path, nodes=2)


@pytest.mark.parametrize("hidden", [0, 1])
async def test_a_validator_that_can_only_dial_out_links_wherever_it_stands(cluster, hidden):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        nowhere = {"peers.addresses": {f"node{hidden}": f"127.0.0.1:{deaf.getsockname()[1]}"}}
        sides = Side(cluster, hidden), Side(cluster, 1 - hidden, nowhere)
        async with running(*sides):
            await linked(*sides)
            await greet(*sides)


@pytest.mark.parametrize("slow_step", ["_try_to_link", "_carry"])
@pytest.mark.parametrize("delays_s", [(0, 0), (0.1, 0), (0, 0.1)])
async def test_crossed_dials_settle_on_one_link(cluster, monkeypatch, slow_step, delays_s):
    for pause in ("FIRST_REDIAL_S", "LONGEST_REDIAL_S", "YIELD_S", "RELINK_INTERVAL_S"):
        monkeypatch.setattr(mesh, pause, 0.01)
    sides = Side(cluster, 0), Side(cluster, 1)
    under_way = set()
    for side, delay_s in zip(sides, delays_s, strict=True):
        step = getattr(side.mesh, slow_step)

        async def delayed(*arguments, step=step, delay_s=delay_s, **named):
            await asyncio.sleep(delay_s)
            return await step(*arguments, **named)

        monkeypatch.setattr(side.mesh, slow_step, delayed)

        async def counted(*arguments, dial=side.mesh._try_to_link):
            under_way.add(asyncio.current_task())
            await dial(*arguments)
            under_way.remove(asyncio.current_task())

        monkeypatch.setattr(side.mesh, "_try_to_link", counted)
    async with running(*sides), asyncio.timeout(PATIENCE_S):
        await linked(*sides)
        while len(under_way) != len(Lane):  # a dial lasts as long as its link
            await asyncio.sleep(0.01)
        await linked(*sides)
        await asyncio.sleep(0.3)
        await greet(*sides)
        assert len(under_way) == len(Lane)
        assert all(side.ups <= 2 * len(Lane) for side in sides)


async def test_peers_come_and_go_while_it_runs(cluster):
    host, guest = sides = Side(cluster, 0), Side(cluster, 1)
    host.mesh.set_peers({})
    async with running(*sides), asyncio.timeout(PATIENCE_S):
        while not guest.mesh.peer(guest.other.verify_key).problem:
            await asyncio.sleep(0.01)
        assert not host.ups
        host.mesh.set_peers({200: (host.other, False)})
        await linked(*sides)
        await greet(*sides)
        host.mesh.set_peers({})
        while guest.mesh.peer(guest.other.verify_key).links:
            await asyncio.sleep(0.01)
        assert host.downs == host.ups


async def test_a_peer_shows_its_release_if_it_names_one(cluster):
    sides = Side(cluster, 0), Side(cluster, 1)
    async with running(*sides):
        await linked(*sides)
    assert [side.peer.release for side in sides] == [version("ledger-node")] * 2
    for headers in ({}, {"Ledger-Release": "\x1b[2J"}, {"Ledger-Release": "1" * 33}):
        assert greeting.release_in(headers) is None


async def test_no_address_on_a_card_stops_the_other_links(cluster, monkeypatch):
    host, _ = sides = Side(cluster, 0), Side(cluster, 1)
    monkeypatch.setattr(host.mesh, "_is_usable", lambda _: True)
    addresses = ["[::1%a..b]:26656", "[::1", "127.0.0.1:99999", "[::1%\0]:1", ""]
    odd = [
        msgspec.structs.replace(host.other, address=address, verify_key=address.encode())
        for address in addresses
    ]
    host.mesh.set_peers({at: (card, True) for at, card in enumerate([host.other, *odd], 7)})
    async with running(*sides):
        await until(lambda: all(host.mesh.peer(card.verify_key).problem for card in odd))
        await linked(*sides)
        await greet(*sides)


async def test_nor_does_it_stop_the_check_before_a_recovery(cluster):
    home = cluster.homes[0]
    card = home.load_genesis().validators[1].as_card()
    odd = msgspec.structs.replace(card, address="[::1%a..b]:26656")
    obstacle = await recovering._obstacle(home, home.load_config().peers, odd)
    assert obstacle == "node1 does not answer"


async def test_only_the_links_of_members_are_waited_for(cluster, monkeypatch):
    monkeypatch.setattr(link.Link, "read_arrived", lambda *_: asyncio.Event().wait())
    host, _ = sides = Side(cluster, 0), Side(cluster, 1)
    async with running(*sides), asyncio.timeout(PATIENCE_S):
        await linked(*sides)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(host.mesh.read_sockets(), 0.05)
        host.mesh.members.remove(host.other.verify_key)
        await host.mesh.read_sockets()


def test_a_problem_is_logged_once_whichever_side_dialled(caplog):
    peer = mesh.Peer(1, Card(bytes(32), "bob", "bob.invalid:1", ""), comes_first=False)
    for address in ("bob.invalid:1", None, "bob.invalid:1"):
        peer.log_problem("its release is too old", address)
    assert caplog.messages == ["no link to bob: at bob.invalid:1: its release is too old"]
