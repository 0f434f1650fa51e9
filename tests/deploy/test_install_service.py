"""`install-service`, into a folder that stands for /. `python -m tests.real_systemd` runs what it installs."""

import os
import re
import shutil
import subprocess
import tomllib

import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.main import get_command

from edge_master.cameras.config import read_cameras
from edge_master.cli.app import app
from edge_master.cli.install_service import install_service
from edge_master.cluster.cluster_file import read_cluster
from edge_master.deploy import gateway_service
from edge_master.deploy.gateway_service import CREDENTIALS, System, toml_text
from edge_master.deploy.keys import enrol
from edge_master.deploy.unit_text import read_words, with_words
from edge_master.errors import FcdccError
from tests.support.models import small_cnn

AWKWARD = """my 100%h $HOME "net" it's"""
CAMERAS = f"""format = 1
[mqtt]
broker = "127.0.0.1"
username = "fcdcc"
password_file = "secrets/broker"
[[camera]]
name = "Tür"
source = "rtsp://admin:hunter2@127.0.0.1/door"
model = '''{AWKWARD}.onnx'''
"""
SYSTEMCTL = '#!/bin/sh\necho "$@" >>"$0.calls"\n[ "$1" != restart ] || [ ! -e "$0.fails" ]\n'


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine on which the user is in a private home folder, with a cameras file, a model and a cluster."""
    for folder in ("root/etc", "root/run/systemd/system", "bin", "home/secrets"):
        (tmp_path / folder).mkdir(parents=True)
    for name, script in (
        ("systemctl", SYSTEMCTL),
        ("journalctl", "#!/bin/sh\necho edge-master: the port is taken; echo bye\n"),
    ):
        (tmp_path / "bin" / name).write_text(script)
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    monkeypatch.chdir(home := tmp_path / "home")
    (home / "cameras.toml").write_text(CAMERAS)
    (home / "secrets/broker").write_text("swordfish\n")
    onnx.save(small_cnn()[0], home / f"{AWKWARD}.onnx")
    (home / "config.json").write_text("{}")
    for name in (f"{AWKWARD}.onnx", "config.json"):
        (home / name).chmod(0o644)
    enrol(["127.0.0.1:5580"], home / "cluster")
    home.chmod(0o700)
    made = System(tmp_path / "root", homes=(home,), temporary=(tmp_path / "tmp",))
    monkeypatch.setattr(gateway_service, "System", lambda: made)
    monkeypatch.setattr("edge_master.serving.installation.program_paths", list)  # They depend on the test machine.
    return made


def install(*words):
    command = get_command(app).commands["install-service"]
    command.invoke(command.make_context("install-service", list(words)))


def files(system):
    return {path: path.read_bytes() for path in system.root.rglob("*") if path.is_file()}


def words(system, name="ARGUMENTS"):
    return read_words(system.environment.read_text(), name)


def test_cameras_and_a_cluster_are_installed_with_their_secrets_private(system, tmp_path, capsys):
    install("--cameras", "cameras.toml", "--cluster", "cluster/cluster.toml", "--listen", "0.0.0.0:8123")
    said = capsys.readouterr().out
    assert ".local:8123/" in said and str(system.token) in said
    calls = (tmp_path / "bin/systemctl.calls").read_text().splitlines()
    assert calls == ["daemon-reload", "enable edge-master.service", "restart edge-master.service"]
    serve = get_command(app).commands["serve"].make_context("serve", words(system)).params
    assert [str(serve[key]) for key in ("cameras", "token_file")] == [
        f"{CREDENTIALS}/cameras.toml",
        f"{CREDENTIALS}/fcdcc-token",
    ]
    assert words(system, "CLUSTER") is None

    # The copies must work from the folder of credentials, in which the unit gathers them.
    (credentials := tmp_path / "credentials").mkdir()
    for name, path in re.findall(r"(?m)^LoadCredential=(.*):/(.*)", system.unit.read_text()):
        shutil.copy(system.root / path, credentials / name)
    assert read_cluster(credentials / "cluster.toml") == read_cluster("cluster/cluster.toml")
    shutil.rmtree("secrets")
    watched = read_cameras(credentials / "cameras.toml")
    assert (watched.broker.password, watched.cameras[0].name) == ("swordfish", "Tür")
    assert watched.cameras[0].model_file == tmp_path / "home" / f"{AWKWARD}.onnx"

    public = [path for path in files(system) if path.stat().st_mode & 0o077]
    assert sorted(public) == [system.unit, system.drop_in]
    for secret in ("hunter2", "swordfish", system.token.read_text().strip()):
        assert secret not in said + system.drop_in.read_text() + system.environment.read_text()
    mounts = re.findall(r"(?m)^BindReadOnlyPaths=.*/home/(.*)", system.drop_in.read_text())
    assert mounts == ["config.json", r"""my 100%%h $HOME \"net\" it's.onnx""" + '"']
    if shutil.which("systemd-analyze"):
        verify = ["systemd-analyze", "verify", "--recursive-errors=no", system.unit]
        done = subprocess.run(verify, capture_output=True, text=True, timeout=60)
        assert (done.returncode, done.stderr) == (0, "")


def test_a_second_run_changes_nothing_and_a_new_flag_only_itself(system, tmp_path, capsys):
    install("--cameras", "cameras.toml", "--listen", "0.0.0.0:8000")
    before, arguments = files(system), words(system)
    assert words(system, "CLUSTER") == []
    for again in (["--cameras", "cameras.toml", "--listen", "0.0.0.0:8000"], []):
        install(*again)
        assert files(system) == before and "No file changed" in capsys.readouterr().out
    install("--model", f"{AWKWARD}.onnx", "--cluster", "cluster/cluster.toml")
    assert words(system) == [*arguments, "--model", f"{tmp_path}/home/{AWKWARD}.onnx"]
    assert words(system, "CLUSTER") is None and system.token.read_bytes() == before[system.token]


def test_the_settings_of_the_first_release_are_kept(system):
    shutil.copytree("cluster", system.settings)
    system.environment.write_text('# mine\nARGUMENTS="--model=resnet18 --wire i16"\n#ARGUMENTS="--model x"\nTZ=UTC\n')
    system.unit.parent.mkdir(parents=True)
    system.unit.write_text("# edited\n")
    install("--listen", "127.0.0.1:9000")
    assert words(system) == ["--model", "resnet18", "--wire", "i16", "--listen", "127.0.0.1:9000"]
    assert (words(system, "CLUSTER"), words(system, "TZ")) == (None, ["UTC"])
    assert (system.settings / "edge-master.service.old").read_text() == "# edited\n"
    assert system.environment.read_text().startswith("# mine\n") and not system.token.exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "give --cameras FILE"),
        ("--cameras absent.toml", "cannot read absent.toml"),
        ("--cameras cameras.toml --cluster cameras.toml", "is not a known key"),
        ("--cameras unknown.toml", "'model' in .* must be an .onnx file"),
        ("--cameras cameras.toml --model detr", "not among the service's models"),
        ("--model yolo", "does not exist"),
        ("--model cameras.toml", "cameras.toml"),
        ("--model private.onnx", "cannot read .*; run: chmod"),
        ("--model ../tmp/net.onnx", "temporary"),
        ("--model detr --listen 0.0.0.0:80", "1024"),
    ],
)
def test_a_mistake_changes_nothing(system, tmp_path, flags, cause):
    (tmp_path / "tmp").mkdir()
    for copy in ("private.onnx", "../tmp/net.onnx"):
        os.chmod(shutil.copy(f"{AWKWARD}.onnx", copy), 0o600)
    (tmp_path / "home/unknown.toml").write_text(CAMERAS.replace(f"{AWKWARD}.onnx", "yolo"))
    with pytest.raises(FcdccError, match=cause):
        install(*flags.split())
    assert not files(system) and not (tmp_path / "bin/systemctl.calls").exists()


def test_a_failed_start_a_command_of_ones_own_and_a_machine_without_systemd_are_named(system, tmp_path):
    (tmp_path / "bin/systemctl.fails").touch()
    with pytest.raises(FcdccError, match="did not start: the port is taken"):
        install_service(model=["detr"])
    system.drop_in.with_name("override.conf").write_text("[Service]\nExecStart=\nExecStart=/bin/true\n")
    with pytest.raises(FcdccError, match=r"override\.conf gives the service a command"):
        install_service(model=["detr"])
    shutil.rmtree(system.root / "run")
    with pytest.raises(FcdccError, match="does not run systemd"):
        install_service(model=["detr"])


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.lists(st.text("ab é\"'\\$%`#;=:{}", min_size=1), max_size=4))
def test_text_stays_text(texts):
    assert read_words(with_words("A=1\n", "B", texts), "B") == texts
    document = {"format": 1, "mqtt": {"tls": True}, "camera": [{"labels": [*texts, "\x7f\n"], "zone": [[0, 0.5]]}]}
    assert tomllib.loads(toml_text(document)) == document
