"""The list of floods is whole, and none of them is stopped by being invalid."""

import pytest

from consensus import wire
from tests.consensus.scenario import assert_committed, load, network_of
from tests.fuzz.oddities import MESSAGE_TYPES
from tests.system.byzantine.floods import BY_NAME, FLOODS, Flooder


def test_each_type_on_the_wire_has_a_flood():
    assert set(FLOODS) == set(MESSAGE_TYPES)


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_NAME)
def test_a_flood_is_of_valid_messages(name):
    kind, form = BY_NAME[name]
    network = network_of(2, 0, 0)
    assert_committed(network, load(network, 2))
    message = form(Flooder(network.nodes[1], kind), 0)
    assert type(wire.decode(wire.encode(message))) is kind
    network.transmit(1, 0, message)
    network.run(100)
    assert network.nodes[0].faults == []
