import math

import pytest

from edge_agent.protocol import GATEWAY_SEAT as G
from edge_master.sim.devices import Link
from edge_master.sim.network import Network, Route, SocketCost

CABLE, AIR = Link(100, 0), Link(100, 0, half_duplex=True)


def arrivals(*messages, link=CABLE, costs=None):
    """Each message is (sender, receiver, bytes, time of sending). The result is their times of arrival."""
    network = Network(link, costs or {})
    for number, (sender, receiver, size, at) in enumerate(messages):
        network.send(Route(sender, receiver), size, number, at)
    times = {number: at for at, _, number in network.take(1e6)}
    assert network.next_event() == math.inf
    return pytest.approx([times[number] for number in range(len(messages))])


@pytest.mark.parametrize("route", [(G, 0), (0, G), (0, 1)])
def test_on_a_cable_a_message_takes_its_size_over_the_rate_and_the_delay(route):
    assert arrivals((*route, 200, 1), link=Link(100, 1)) == [3.5]


def test_routes_share_the_port_of_their_sender_or_their_receiver():
    assert arrivals((G, 0, 100, 0), (G, 1, 300, 0)) == [2, 4]
    assert arrivals((0, 2, 200, 0), (1, 2, 50, 1)) == [2.5, 2]


def test_on_a_cable_other_ports_and_directions_are_independent():
    assert arrivals((G, 0, 100, 0), (0, G, 100, 0), (1, 2, 100, 0), (2, 1, 100, 0)) == [1] * 4


def test_on_wifi_everybody_shares_one_medium_which_a_border_crosses_twice():
    assert arrivals((G, 0, 100, 0), (0, G, 100, 0), link=AIR) == [2, 2]
    assert arrivals((G, 0, 100, 0), (1, 2, 100, 0), link=AIR) == [2, 3]
    assert arrivals((G, 0, 0, 0), (1, 2, 0, 0), link=Link(100, 1, half_duplex=True)) == [0.5, 1]


def test_a_route_keeps_its_order():
    assert arrivals((G, 0, 300, 1), (G, 0, 0, 0), (G, 0, 100, 0)) == [4, 4, 5]


def test_both_ends_pay_for_a_message_on_one_core_each():
    costs = {G: SocketCost(1, 0.01), 0: SocketCost(10, 0)}
    assert arrivals((G, 0, 100, 0), costs=costs) == [2 + 1 + 10]
    # The second is sealed while the first is on the link, and the third must wait for the same core to be opened.
    assert arrivals((G, 1, 100, 0), (G, 2, 100, 0), (3, G, 0, 1), costs=costs) == [3, 5, 5]


def test_nothing_comes_early_and_a_discarded_route_frees_the_link():
    network = Network(CABLE, {})
    network.send(Route(G, 0), 100, "a", 0)
    network.send(Route(G, 1), 100, "b", 0)
    assert network.take(0) == network.take(1.9) == []
    network.discard(Route(G, 1))
    assert network.take(9) == [(1, Route(G, 0), "a")]
