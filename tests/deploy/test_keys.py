import shutil

import pytest
import typer
from typer.testing import CliRunner

from edge_agent.config import read_config
from edge_master.cli.keys import keys
from edge_master.cluster.cluster_file import read_cluster
from edge_master.deploy.keys import enrol
from edge_master.errors import ClusterError


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_side_pins_the_other(tmp_path):
    enrolments = enrol(["Pi1.local", "10.0.0.2:6000", "[fd00::3]", "127.0.0.1:7000", "::1"], tmp_path / "a" / "b")
    roster = read_cluster(tmp_path / "a/b/cluster.toml")
    configs = [read_config(each.folder / "agent.toml") for each in enrolments]
    assert [each.listen for each in configs] == [
        "0.0.0.0:5580",
        "0.0.0.0:6000",
        "[::]:5580",
        "127.0.0.1:7000",
        "[::1]:5580",
    ]
    assert [each.keys.public for each in configs] == [member.public_key for member in roster.members]
    assert {each.gateways for each in configs} == {(roster.keys.public,)}
    for pair in [roster.keys, *(each.keys for each in configs)]:
        (holder,) = [path for path, data in contents(tmp_path).items() if pair.secret.encode() in data]
        assert holder.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(("codec", "line_end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_a_second_run_adds_agents_and_keeps_every_edit(tmp_path, codec, line_end):
    (first,) = enrol(["pi1"], tmp_path)
    path = tmp_path / "cluster.toml"
    (tmp_path / "gateway.key").rename(tmp_path / "moved.key")
    edited = path.read_text().replace("# reply", "reply").replace("gateway.key", "moved.key") + "# Küche"
    path.write_bytes(edited.replace("\n", line_end).encode(codec))
    with (first.folder / "agent.toml").open("a") as file:
        file.write("threads = 2\n")
    before = contents(tmp_path)

    assert enrol(["pi1:5580"], tmp_path)[0].folder is None
    assert contents(tmp_path) == before
    _, second = enrol(["pi1", "pi2"], tmp_path)
    after = contents(tmp_path)
    assert after[path].startswith(before.pop(path)) and before.items() <= after.items()
    assert after[path].decode(codec).count("\n") == after[path].decode(codec).count(line_end)
    roster = read_cluster(path)
    assert (roster.members, roster.reply) == ((first.member, second.member), ("0.0.0.0", 5581))
    assert read_config(second.folder / "agent.toml").gateways == (roster.keys.public,)


def test_a_run_that_was_cut_short_is_finished_with_the_same_keys(tmp_path):
    _, second = enrol(["pi1", "pi2"], tmp_path)
    before = contents(tmp_path)
    (tmp_path / "cluster.toml").unlink()
    (second.folder / "agent.toml").unlink()
    enrol(["pi1", "pi2"], tmp_path)
    assert contents(tmp_path) == before


def test_removing_a_folder_and_its_entry_replaces_the_key(tmp_path):
    (old,) = enrol(["pi1"], tmp_path)
    path = tmp_path / "cluster.toml"
    shutil.rmtree(old.folder)
    path.write_text(path.read_text().partition("[[agent]]")[0])
    (new,) = enrol(["pi1"], tmp_path)
    assert read_cluster(path).members == (new.member,) != (old.member,)


@pytest.mark.parametrize("host", ["../up", "/tmp/x", "..", 'a"\n[[agent]]', "[fe80::1%../x]", "pi:0", "pi1"])
def test_a_bad_host_writes_nothing(tmp_path, host):
    with pytest.raises(ClusterError):
        enrol(["pi1", host], tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("edit", "removed", "message"),
    [
        (lambda text: text, ["gateway.key"], "cannot read .*gateway.key"),
        (lambda text: text, ["gateway.key", "cluster.toml"], "does not admit this gateway"),
        (lambda text: text.replace('"pi1:5580"', '"pi9"'), [], "holds the key of the agent pi9"),
        (lambda text: text + "oops", [], "not valid TOML"),
        (lambda text: 'format = 1\n[[agent]]\naddress = "localhost"', [], "without keys"),
        (lambda text: 'format = 1\nagent = []\ngateway.key_file = "gateway.key"', [], "not as one list"),
    ],
)
def test_a_folder_that_cannot_be_added_to_is_left_alone(tmp_path, edit, removed, message):
    enrol(["pi1"], tmp_path)
    (tmp_path / "cluster.toml").write_text(edit((tmp_path / "cluster.toml").read_text()))
    for name in removed:
        (tmp_path / name).unlink()
    before = contents(tmp_path)
    with pytest.raises(ClusterError, match=message):
        enrol(["pi2", "pi1"], tmp_path)
    assert contents(tmp_path) == before


def test_out_must_be_a_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ClusterError, match="cannot write"):
        enrol(["pi1"], tmp_path / "file")


def test_the_command_says_what_to_copy_where(tmp_path):
    app = typer.Typer()
    app.command()(keys)
    enrol(["pi1"], tmp_path)
    result = CliRunner().invoke(app, ["pi1", "pi2:6000", "--out", str(tmp_path)])
    assert result.exit_code == 0
    assert "pi1:5580 is already in" in result.output
    assert f"{tmp_path / 'pi2_6000'}  ->  pi2" in result.output
    assert f"--cluster {tmp_path / 'cluster.toml'}" in result.output
