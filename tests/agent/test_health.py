"""What the agent reads of its device."""

import socket
from types import SimpleNamespace

import pytest

from edge_agent import health, wifi
from edge_agent.health import HealthMonitor
from tests.support.fake_board import Nl80211, write_sysfs


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(health, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def test_a_device_without_sensors_reports_none(tmp_path):
    reading = HealthMonitor(tmp_path).read()
    assert [reading[key] for key in ("temperature", "throttled", "wifi_power_save")] == [None] * 3
    assert reading["memory_total"] > 0


def test_only_a_raspberry_pi_is_said_to_be_throttled(tmp_path):
    reading = HealthMonitor(write_sysfs(tmp_path, celsius=91.5, low_voltage=None)).read()
    assert (reading["temperature"], reading["throttled"]) == (91.5, None)


def test_a_broken_sensor_does_not_hide_the_others(tmp_path):
    write_sysfs(tmp_path, celsius=50)
    (tmp_path / "class/hwmon/hwmon0/temp2_input").write_text("\n")
    (tmp_path / "class/hwmon/hwmon0/temp3_input").mkdir()
    (tmp_path / "class/hwmon/hwmon0/temp4_input").write_text("61000\n")
    assert HealthMonitor(tmp_path).read()["temperature"] == 61


def test_a_thermal_zone_serves_where_there_is_no_hwmon(tmp_path):
    (zone := tmp_path / "class/thermal/thermal_zone0").mkdir(parents=True)
    (zone / "temp").write_text("48312\n")
    assert HealthMonitor(tmp_path).read()["temperature"] == 48.312


def test_a_short_dip_and_a_hot_spell_are_remembered_for_ten_minutes(tmp_path, clock):
    monitor = HealthMonitor(tmp_path)
    assert monitor.read()["throttled"] is None  # the driver is not loaded yet
    story = [
        (10, {}, 0),
        (10.5, {"low_voltage": True}, 0x10001),
        (11, {}, 0x10000),
        (100, {"celsius": 80}, 0x30002),
        (110, {"celsius": 79.9}, 0x30000),
        (611, {}, 0x20000),
        (701, {}, 0),
    ]
    for clock.now, board, flags in story:
        write_sysfs(tmp_path, **board)
        assert monitor.read()["throttled"] == flags, clock.now


@pytest.mark.parametrize(("saving", "expected"), [({"lo": True}, "lo"), ({"lo": False}, None), ({}, None)])
def test_power_saving_is_read_from_nl80211(tmp_path, monkeypatch, saving, expected):
    monkeypatch.setattr(wifi, "_connect", lambda: Nl80211(saving))
    write_sysfs(tmp_path, radios=["gone0", "lo"])
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()):
        assert HealthMonitor(tmp_path).read()["wifi_power_save"] == expected


def test_power_saving_on_a_radio_that_carries_no_connection_is_not_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(wifi, "saves_power", lambda _: True)
    monkeypatch.setattr(wifi.psutil, "net_if_addrs", lambda: {"wlan0": [SimpleNamespace(address="127.0.0.77")]})
    write_sysfs(tmp_path, radios=["wlan0"])
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()):
        assert HealthMonitor(tmp_path).read()["wifi_power_save"] is None
        with socket.create_connection(server.getsockname(), source_address=("127.0.0.77", 0)):
            assert HealthMonitor(tmp_path).read()["wifi_power_save"] == "wlan0"


def test_the_real_kernel_understands_our_netlink():
    with wifi._connect() as kernel:
        assert wifi._family(kernel, "nlctrl") == 0x10
    assert not wifi.saves_power("lo")
