import pytest

from edge_agent.protocol import GATEWAY_SEAT
from edge_master.errors import OptionError
from edge_master.sim import emulation
from edge_master.sim.cluster import SimulatedCluster
from edge_master.sim.devices import device_names
from edge_master.sim.network import Network, SocketCost
from tests.support.agent_client import wait_for
from tests.support.costs import conv_stack
from tests.support.strips import blamed, in_strips, strip_stream


def test_mixed_devices_keep_their_own_speed_and_memory_on_the_poorest_link(monkeypatch):
    monkeypatch.setattr(emulation, "host_rates", lambda: (60e9, 11.2e9))
    made = emulation.emulate(3, "pi5,zero2w,Pi4", None)
    assert made.label == "emulated pi5,zero2w,pi4,zero2w on wifi"
    assert [stretch.arithmetic for stretch in made.stretches] == [1, 10, 3, 10]
    assert f"--memory={512 << 20}" in made.agent_arguments(0)
    assert (
        emulation.emulate(64, "pi5", "gbe").stretches[0].slowdown
        > emulation.emulate(1, "pi3", "gbe").stretches[0].slowdown
    )


@pytest.mark.parametrize("text", ["pi6", "", "pi4,pi4,pi4"])
def test_unknown_or_too_many_devices_are_refused(text):
    with pytest.raises(OptionError):
        device_names(text, 1)


def test_only_a_machine_that_fell_behind_gives_a_warning():
    assert "25% behind" in emulation.lag_warning(1, 4)
    assert [emulation.lag_warning(*account) for account in ((1, 100), (0, 0), (1, 0))] == ["", "", ""]


def test_sockets_cost_each_device_by_its_own_speed_and_nothing_when_only_the_link_is_emulated(monkeypatch):
    monkeypatch.setattr(emulation, "host_rates", lambda: (60e9, 5.6e9))
    monkeypatch.setattr(emulation, "host_socket_cost", lambda: SocketCost(1, 2))
    costs = emulation.emulate(1, "pi4,pi5", None).socket_costs
    assert costs == {GATEWAY_SEAT: SocketCost(2.24, 4.48), 0: SocketCost(1, 2)}
    assert not emulation.emulate(1, None, "gbe").socket_costs


def test_this_machine_s_sockets_cost_something_for_each_message_and_each_byte():
    cost = emulation.host_socket_cost()
    assert cost.per_message > 0 and cost.per_byte > 0


def test_borders_between_agents_cross_the_emulated_network_at_their_senders_times(monkeypatch):
    sent, send = [], Network.send

    def spy(network, route, size, payload, at):
        sent.append((route, size, at))
        send(network, route, size, payload, at)

    monkeypatch.setattr(Network, "send", spy)
    proto, feed = conv_stack(channels=64, side=48, layers=8)
    with SimulatedCluster(2, device="pi4") as cluster, strip_stream(cluster, (proto, feed)) as stream:
        in_strips(stream)

        def whole_frame():
            sent.clear()
            return len((report := stream.frame()).wins) == 2 and not blamed(report) and report

        report = wait_for(whole_frame)
    borders = [(route, at) for route, size, at in sent if GATEWAY_SEAT not in route and size >= 4 * 64 * 48]
    assert {route for route, _ in borders} == {(0, 1), (1, 0)}
    assert all(report.started < at < report.started + report.seconds for _, at in borders)
