"""The gateway's folder through a roll-out, with no device: what is staged, what is recorded, and what is refused."""

import os
import shutil
import tomllib

import pytest

from edge_agent.config import read_config
from edge_agent.curve import new_keys, read_key_file
from edge_master.cluster.cluster_file import read_cluster
from edge_master.cluster.roster import Member
from edge_master.deploy.keyring import Keyring, open_keyring
from edge_master.deploy.keys import enrol
from edge_master.errors import ClusterError

PI1, PI2, PI3 = (Member(f"pi{number}", 5580) for number in (1, 2, 3))
EDITED = """\
# Küche
format = 1

[[ agent ]]  # by the door
  public_key = '{first}'  # was {first}
  # address = "old"
  "address" = "PI1"

# the spare one
[[agent]]
address = "pi2:5580"
public_key = "{second}"

[gateway]
key_file = "gateway.key"
reply = "0.0.0.0:5581"  # firewall"""


@pytest.fixture
def keyring(tmp_path):
    enrol(["pi1", "pi2"], tmp_path)
    return Keyring(tmp_path)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def pinned(keyring):
    return {member.host: member.public_key for member in read_cluster(keyring.path).members}


def roll_out(keyring, member, renew=False):
    """The gateways that the device then admits."""
    keyring.commit(staged := keyring.stage(member, "", renew=renew))
    return set(tomllib.loads(staged.config.decode())["gateways"])


@pytest.mark.parametrize(
    ("codec", "line_end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]
)
def test_edits_comments_and_encoding_survive_every_change(keyring, codec, line_end):
    def holds(text):
        return keyring.path.read_bytes() == text.replace("\n", line_end).encode(codec)

    old = pinned(keyring)
    text = EDITED.format(first=old["pi1"], second=old["pi2"])
    keyring.path.write_bytes(text.replace("\n", line_end).encode(codec))
    keyring.path.chmod(0o640)
    roll_out(keyring, PI1, renew=True)
    new = pinned(keyring)["pi1"]
    text = text.replace(old["pi1"], new, 1)
    assert new != old["pi1"] and holds(text)
    roll_out(keyring, PI3)
    assert list(pinned(keyring)) == ["pi1", "pi2", "pi3"]
    assert keyring.forget(PI3) and holds(text + "\n")
    assert keyring.forget(PI1) and not keyring.forget(PI1)
    kept = f'# by the door\n# was {old["pi1"]}\n  # address = "old"\n\n'
    assert holds(f"# Küche\nformat = 1\n\n{kept}{text[text.index('# the spare') :]}\n")
    assert keyring.path.stat().st_mode & 0o777 == 0o640
    assert sorted(path.name for path in keyring.out.iterdir()) == ["cluster.toml", "gateway.key", "pi2_5580"]


def test_tables_keep_their_order_and_their_comments_where_the_gateway_stands_between_agents(keyring):
    head, first, second = keyring.path.read_text().split("[[agent]]")
    gateway = "# about the gateway\n" + head[head.index("[gateway]") :]
    keyring.path.write_text(text := f"format = 1\n\n[[agent]]{first}{gateway}# the spare one\n[[agent]]{second}")
    roll_out(keyring, PI3)
    assert keyring.path.read_text().startswith(text) and list(pinned(keyring)) == ["pi1", "pi2", "pi3"]
    assert keyring.forget(PI3) and keyring.forget(PI1)
    assert keyring.path.read_text() == f"format = 1\n\n{gateway}# the spare one\n[[agent]]{second}"


def test_a_device_is_listed_only_once_it_runs(tmp_path):
    keyring = Keyring(tmp_path)
    first = keyring.stage(PI1, "", renew=False)
    assert not keyring.path.exists()
    assert keyring.stage(PI1, first.member.public_key, renew=False) == first
    keyring.commit(first)
    assert read_cluster(keyring.path).members == (first.member,)
    before = contents(tmp_path)
    roll_out(keyring, PI1)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("renew_again", [False, True])
def test_a_new_key_that_was_never_confirmed_is_kept_beside_the_old_and_used_again(keyring, renew_again):
    before, old = contents(keyring.out), pinned(keyring)["pi1"]
    new = keyring.stage(PI1, old, renew=True).member.public_key
    assert new != old and before.items() < contents(keyring.out).items()
    for held in (old, new):
        staged = keyring.stage(PI1, held, renew=renew_again)
        assert staged.member.public_key == new
    keyring.commit(staged)
    assert pinned(keyring)["pi1"] == read_config(staged.folder / "agent.toml").keys.public == new
    assert contents(keyring.out).keys() == before.keys()


def test_every_device_admits_the_gateway_at_every_step_of_replacing_its_key(keyring):
    config = keyring.out / "pi1_5580/agent.toml"
    friend, old = new_keys().public, read_cluster(keyring.path).keys.public
    config.write_text(text := config.read_text().replace('["', f"[\n  '{friend}',  # the office\n  \"", 1))
    keyring.stage(PI3, "", renew=False)  # it never joins
    keyring.begin_gateway_key()
    new = read_key_file(keyring.out / "gateway.key.new").public

    assert roll_out(keyring, PI1) == {friend, old, new}
    keyring.begin_gateway_key()
    assert not keyring.switch_gateway_key() and not keyring.retire_gateway_key()
    assert (keyring.awaited(), read_cluster(keyring.path).keys.public) == (["pi2:5580"], old)
    assert roll_out(keyring, PI2) == {old, new}
    assert keyring.switch_gateway_key() and read_cluster(keyring.path).keys.public == new

    assert roll_out(keyring, PI1) == {friend, new}
    keyring.begin_gateway_key()
    assert not keyring.retire_gateway_key() and keyring.awaited() == ["pi2:5580"]
    assert roll_out(keyring, PI2) == {new}
    assert keyring.retire_gateway_key() and not keyring.awaited()
    assert config.read_text() == text.replace(old, new)
    assert roll_out(keyring, PI3) == {new}
    assert not list(keyring.out.glob("gateway.key.*"))


@pytest.mark.parametrize("name", ["agent.toml", "agent.key"])
def test_one_damaged_folder_holds_up_the_gateways_key_and_stops_nothing_else(keyring, name):
    keyring.begin_gateway_key()
    roll_out(keyring, PI1)
    (keyring.out / "pi2_5580" / name).write_text("oops")
    assert not keyring.switch_gateway_key() and keyring.awaited() == ["pi2:5580"]


def test_a_lost_key_is_replaced_and_the_settings_stay(keyring):
    config, old = keyring.out / "pi1_5580/agent.toml", pinned(keyring)["pi1"]
    config.write_text(text := config.read_text() + "threads = 1\n")
    config.with_name("agent.key").unlink()
    roll_out(keyring, PI1, renew=True)
    assert old != pinned(keyring)["pi1"] == read_config(config).keys.public and config.read_text() == text


def test_a_read_only_folder_is_refused_before_any_device_changes(keyring):
    keyring.out.chmod(0o555)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ClusterError, match="make it writable"):
        if os.geteuid() == 0:  # root may write anywhere
            patch.setattr(os, "access", lambda path, _: bool(path.stat().st_mode & 0o200))
        keyring.check()


def test_an_agent_whose_address_was_edited_keeps_its_folder_and_key(keyring):
    key = pinned(keyring)["pi1"]
    keyring.path.write_text(keyring.path.read_text().replace("pi1:5580", "10.0.0.9"))
    staged = keyring.stage(Member("10.0.0.9", 5580), key, renew=False)
    assert (staged.folder.name, staged.member.public_key) == ("pi1_5580", key)
    assert not keyring.forget(PI1) and staged.key_file.exists()


def test_no_device_is_taken_over_without_being_told(keyring):
    shutil.rmtree(keyring.out / "pi2_5580")
    before, keys = contents(keyring.out), pinned(keyring)
    cases = [
        (PI3, keys["pi1"], "holds the key of the agent pi1:5580"),
        (PI1, new_keys().public, "does not know"),
        (PI2, keys["pi2"], "key is gone"),
    ]
    for member, held, message in cases:
        with pytest.raises(ClusterError, match=f"{message}.*--new-keys"):
            keyring.stage(member, held, renew=False)
    assert contents(keyring.out) == before
    for member, held, _ in cases:
        keyring.commit(keyring.stage(member, held, renew=True))
    assert len({*pinned(keyring).values(), *keys.values()}) == 5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [(":5580", ":6000", "'listen' must have the port"), ("listen", "lisen", "did you mean 'listen'")],
)
def test_a_mistake_in_an_agents_file_is_named(keyring, old, new, message):
    config = keyring.out / "pi1_5580/agent.toml"
    config.write_text(config.read_text().replace(old, new))
    with pytest.raises(ClusterError, match=message):
        keyring.stage(PI1, "", renew=False)


def test_one_roll_out_at_a_time_and_none_leaves_an_empty_folder(tmp_path):
    with open_keyring(tmp_path / "out"), pytest.raises(ClusterError, match="another roll-out"):
        open_keyring(tmp_path / "out").__enter__()
    assert not list(tmp_path.iterdir())
