import math

import pytest

from edge_master.cluster.clock import Clock
from edge_master.cluster.roster import Roster
from edge_master.sim.devices import LINKS
from edge_master.sim.link import Channel, PacedTransport


def arrivals(*puts, delay=0.0):
    """(parcel, time) on a channel of 100 bytes a second."""
    channel, seen = Channel(100, delay), []
    for put in puts:
        channel.put(*put)
    while (now := channel.next_arrival()) < math.inf:
        seen += [(parcel, now) for parcel in channel.take(now)]
    return seen


def test_a_parcel_takes_its_size_over_the_rate_and_the_delay():
    assert arrivals((0, 200, "a", 1), delay=0.5) == [("a", 3.5)]


def test_connections_share_the_rate():
    assert arrivals((0, 100, "a", 0), (1, 300, "b", 0)) == [("a", 2), ("b", 4)]
    assert arrivals((0, 200, "a", 0), (1, 50, "b", 1)) == [("b", 2), ("a", 2.5)]


def test_a_connection_keeps_its_order():
    assert arrivals((0, 300, "a", 0), (0, 0, "b", 0), (0, 100, "c", 0)) == [("a", 3), ("b", 3), ("c", 4)]


def test_nothing_comes_early_and_a_discarded_connection_frees_the_link():
    channel = Channel(100, 0)
    channel.put(0, 100, "a", 0)
    channel.put(1, 100, "b", 0)
    assert channel.take(1) == []
    channel.discard(1)
    assert (channel.next_arrival(), channel.take(9)) == (1.5, ["a"])


@pytest.mark.parametrize("name", LINKS)
def test_only_on_wifi_do_both_ways_share_one_channel(name):
    transport = PacedTransport(Roster(()), LINKS[name], Clock())
    try:
        assert (transport._up is transport._down) == (name == "wifi")
    finally:
        transport.close()
