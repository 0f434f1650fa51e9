"""The [mqtt] table of the cameras file."""

import pytest

from edge_agent.tomlfile import TomlError, parse_toml
from edge_master.cameras.broker import BrokerSettings, read_broker
from tests.support.mqtt import make_certificate

HOST = 'broker = "hub"\n'
LOGIN = HOST + 'username = "me"\n'


def read(folder, table):
    return read_broker(parse_toml(f"format = 1\n[mqtt]\n{table}", folder / "cameras.toml", ["mqtt"]))


def test_the_table_is_optional(tmp_path):
    assert read_broker(parse_toml("format = 1", tmp_path / "cameras.toml", ["mqtt"])) is None


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (HOST, BrokerSettings("hub", 1883, prefix="fcdcc")),
        ('broker = " MQTT://Hub.local:1884/ "', BrokerSettings("hub.local", 1884)),
        ('broker = "tcp://[fd00::5]"', BrokerSettings("fd00::5", 1883)),
        ('broker = "mqtts://hub"', BrokerSettings("hub", 8883, tls=True)),
        (HOST + "tls = true", BrokerSettings("hub", 8883, tls=True)),
        ('broker = "hub:1883"\ntls = true', BrokerSettings("hub", 1883, tls=True)),
        (LOGIN + 'prefix = "home/Hütte/"', BrokerSettings("hub", username="me", prefix="home/Hütte")),
    ],
)
def test_what_people_type(tmp_path, table, expected):
    assert read(tmp_path, table) == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_password_is_the_line_of_its_file(tmp_path, encoding):
    (tmp_path / "password").write_bytes(" s3cret wörd \r\n".encode(encoding))
    settings = read(tmp_path, LOGIN + 'password_file = "password"')
    assert settings.password == " s3cret wörd " and "s3cret" not in repr(settings)


def test_a_private_authority_turns_tls_on(tmp_path):
    certificate, _ = make_certificate(tmp_path)
    settings = read(tmp_path, HOST + f'ca_file = "{certificate.name}"')
    assert settings == BrokerSettings("hub", 8883, tls=True, ca_file=certificate)


@pytest.mark.parametrize(
    ("key", "table"),
    [
        ("broker", ""),
        ("broker", "broker = 1883"),
        *[
            ("broker", f'broker = "{typed}"')
            for typed in ("mqtt://me:s3cret@hub", "me:s3cret", "ws://hub", "hub:0", "hub:70000", "hub/?pw=s3cret")
        ],
        ("password", LOGIN + 'password = "s3cret"'),
        *[("password_file", LOGIN + f'password_file = "{name}"') for name in ("s3cret", ".", "empty", "two", "latin")],
        ("username", HOST + 'password_file = "one"'),
        ("username", HOST + 'username = "a\\u0000b"'),
        ("tls", HOST + 'tls = "yes"'),
        ("tls", 'broker = "mqtts://hub"\ntls = false'),
        ("ca_file", HOST + 'ca_file = "missing"'),
        ("ca_file", HOST + 'ca_file = "one"'),
        *[
            ("prefix", HOST + f'prefix = "{typed}"')
            for typed in ("", "/", "a//b", "a/#", "+", "$SYS", "a\\nb", "x" * 201, "homeassistant")
        ],
    ],
)
def test_a_mistake_names_its_key_and_no_password(tmp_path, key, table):
    for name, content in {"empty": b"\n", "one": b"s3cret", "two": b"me\ns3cret\n", "latin": b"s3cret\xe9"}.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(TomlError) as caught:
        read(tmp_path, table)
    message = str(caught.value).removeprefix(str(tmp_path))
    assert f"'{key}' in [mqtt]" in message and "s3cret" not in message
