"""Bundles made of real wheels, and install.sh on a device that is a mount and network namespace of its own."""

import os
import platform
import re
import shlex
import shutil
import subprocess
import tarfile
import tomllib
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import pytest
from packaging.requirements import Requirement
from packaging.utils import parse_wheel_filename

from edge_master.deploy import bundle
from edge_master.deploy.bundle import build_bundle, provisioning_folder
from edge_master.deploy.keys import enrol
from edge_master.errors import ClusterError, OptionError
from tests.support.command import ROOT, edge_master
from tests.support.services import Supervisor, check_frames, unpack

# No ensurepip, as without python3-venv; no running systemd; no interface but loopback.
DEVICE = """
set -e
mount -t tmpfs none "$1"
for folder in /etc /opt /var/lib; do
    mkdir -p "$1/upper$folder" "$1/work$folder"
    mount -t overlay none -o "lowerdir=$folder,upperdir=$1/upper$folder,workdir=$1/work$folder" $folder
done
mount -t tmpfs none /run
for folder in /usr/lib/python3*/ensurepip; do [ ! -d $folder ] || mount -t tmpfs none $folder; done
rm -rf /opt/fcdcc /etc/fcdcc
mkdir -p /etc/avahi/services
ip link set lo up
echo ready
read -r _
"""
LISTING = "find /opt/fcdcc /etc/fcdcc /etc/systemd/system /etc/avahi ! -type d -printf '%p %i %m %T@ %l\\n' | sort"


@pytest.fixture(scope="module", autouse=True)
def cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FCDCC_CACHE", str(folder := tmp_path_factory.mktemp("cache")))
        yield folder
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def native(cache):
    """The archive for this machine's own Python."""
    for python in bundle.PYTHONS:
        if Path(f"/usr/bin/python{python}").exists() and platform.machine() in bundle.ARCHITECTURES:
            return build_bundle(platform.machine(), python, cache)
    pytest.skip("needs the package python3, at 3.11 or 3.13")


class Device:
    def __init__(self, pid):
        self.launcher = ["nsenter", f"--target={pid}", "--mount", "--net", f"--wd={ROOT}"]
        self.root = Path(f"/proc/{pid}/root")

    def run(self, *command, status=0):
        done = subprocess.run([*self.launcher, *command], capture_output=True, text=True, timeout=240)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    def listing(self):
        return self.run("sh", "-c", LISTING)


@contextmanager
def fresh_device(folder):
    if os.geteuid() or not all(map(shutil.which, ("unshare", "nsenter", "ip"))):
        pytest.skip("needs root, util-linux and iproute2")
    command = ["unshare", "--mount", "--net", "sh", "-c", DEVICE, "sh", folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as holder:
        if (said := holder.stdout.readline()) != b"ready\n":
            pytest.skip(f"namespaces with overlays cannot be made here: {said.decode().strip()}")
        yield Device(holder.pid)


@pytest.fixture
def device(tmp_path_factory):
    with fresh_device(tmp_path_factory.mktemp("device")) as made:
        yield made


@pytest.mark.parametrize("python", bundle.PYTHONS)
def test_the_aarch64_bundle_resolves(cache, python):
    with tarfile.open(build_bundle("aarch64", python, cache)) as archive:
        paths = [Path(member.name).relative_to("fcdcc-agent") for member in archive if member.isfile()]
    top = {"install.sh", "wheels", "edge-agent.service", "fcdcc-agent.service", "VERSION", "TARGET"}
    assert {path.parts[0] for path in paths} == top
    wheels = {name: tags for name, _, _, tags in (parse_wheel_filename(p.name) for p in paths if p.suffix == ".whl")}
    pins = bundle.locked_versions("aarch64", python)
    versions = dict(parse_wheel_filename(path.name)[:2] for path in paths if path.suffix == ".whl")
    assert all(f"=={version}" == pins[name].specifier for name, version in versions.items() if name != "fcdcc-agent")
    assert {"fcdcc-agent", "pip"} <= set(wheels) and not {"onnx", "pillow", "typer"} & set(wheels)
    for name in ("msgpack", "numpy", "onnxruntime", "psutil", "pyzmq"):
        assert any(
            (glibc := re.fullmatch(r"manylinux(?:_2_(\d+)|2014)_aarch64", tag.platform))
            and int(glibc[1] or 17) <= 36
            and (tag.abi in ("abi3", f"cp{python.replace('.', '')}"))
            for tag in wheels[name]
        ), wheels[name]


def test_the_requirements_are_the_projects_and_shut_out_the_release_that_dies_on_a_pi():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert set(bundle.REQUIREMENTS) <= set(declared)
    assert "1.21.0" not in {r.name: r.specifier for r in map(Requirement, bundle.REQUIREMENTS)}["onnxruntime"]


def test_an_installed_gateway_makes_the_same_bytes_with_no_index_and_a_change_shows_in_the_version(tmp_path):
    expected = build_bundle("aarch64", "3.13", tmp_path / "expected.tar.gz")
    site = tmp_path / "site"
    for source in ("edge_agent", "edge_master"):  # laid out as in a wheel, with new dates
        shutil.copytree(ROOT / source, site / source, copy_function=shutil.copy)
    shutil.copytree(provisioning_folder(), site / "edge_master/deploy/provisioning", copy_function=shutil.copy)
    environment = os.environ | {"PYTHONPATH": str(site), "PIP_NO_INDEX": "1", "TZ": "Asia/Tokyo"}
    written = tmp_path / edge_master("bundle", cwd=tmp_path, env=environment).stdout.strip()
    assert written.name == "fcdcc-agent-aarch64-py3.13.tar.gz" and written.read_bytes() == expected.read_bytes()

    versions = {(unpack(written, tmp_path / "same") / "VERSION").read_text()}
    with (site / "edge_agent/limits.py").open("a") as file:
        file.write("# changed\n")
    edge_master("bundle --out changed.tar.gz", cwd=tmp_path, env=environment)
    versions.add((unpack(tmp_path / "changed.tar.gz", tmp_path / "changed") / "VERSION").read_text())
    assert len(versions) == 2
    assert not list(Path(os.environ["FCDCC_CACHE"], "bundles").rglob("*.tar.gz"))  # one a release would fill a card


def test_the_lock_is_read_for_the_device_and_a_change_replaces_cached_wheels(cache, tmp_path, monkeypatch):
    def msgpack_version():
        with tarfile.open(build_bundle("aarch64", "3.13", tmp_path)) as archive:
            (name,) = (name for name in archive.getnames() if "/msgpack-" in name)
        return name.split("-")[2]

    assert msgpack_version() != "1.1.0"
    shutil.copytree(cache / "bundles/aarch64-py3.13", tmp_path / "bundles/aarch64-py3.13")
    lock = shutil.copytree(provisioning_folder(), tmp_path / "provisioning") / bundle.LOCK_FILE
    device = "python_full_version == '3.13.*' and platform_machine == 'aarch64'"
    others = "python_full_version != '3.13.*' or platform_machine != 'aarch64'"
    lock.write_text(re.sub(r"(?m)^msgpack==\S+$", rf"msgpack==1.1.0 ; {device}\n\g<0> ; {others}", lock.read_text()))
    monkeypatch.setattr(bundle, "provisioning_folder", lambda: lock.parent)
    monkeypatch.setenv("FCDCC_CACHE", str(tmp_path))
    assert msgpack_version() == "1.1.0"


def test_a_damaged_wheel_is_not_shipped_and_a_failed_download_is_named(cache, tmp_path, monkeypatch):
    build_bundle("aarch64", "3.11", cache)
    copy = shutil.copytree(cache / "bundles/aarch64-py3.11", tmp_path / "bundles/aarch64-py3.11")
    next(copy.glob("wheels-*/numpy*")).write_bytes(b"PK")
    for name, value in {"FCDCC_CACHE": tmp_path, "PIP_NO_INDEX": 1, "PIP_FIND_LINKS": tmp_path}.items():
        monkeypatch.setenv(name, str(value))
    with pytest.raises(ClusterError, match=r"pip cannot fetch the wheels for aarch64 .*msgpack==.*network"):
        build_bundle("aarch64", "3.11", tmp_path)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("armv7l", "3.11", ROOT), "64-bit"),
        (("aarch64", "3.9", ROOT), "3.11 or 3.13"),
        (("aarch64", "3.11", ROOT / "absent" / "a.tar.gz"), "no folder"),
    ],
)
def test_an_impossible_bundle_is_refused(arguments, words):
    with pytest.raises(OptionError, match=words):
        build_bundle(*arguments)


def test_the_installer_refuses_with_the_reason_and_changes_nothing(device, tmp_path):
    def refusal(*arguments, machine="aarch64", bits=64, target="aarch64 3.11", user=0, status=1):
        for name, answer in (("uname", machine), ("getconf", bits), ("id", user)):
            (tmp_path / name).write_text(f"#!/bin/sh\necho {answer}\n")
            (tmp_path / name).chmod(0o755)
        (tmp_path / "TARGET").write_text(f"{target}\n")
        said = device.run("env", f"PATH={tmp_path}:/usr/bin:/bin", script, *arguments, status=status)
        assert said.count("\n") == 1
        return said

    script, before = shutil.copy(provisioning_folder() / "install.sh", tmp_path), device.listing()
    assert "not a bundle" in refusal()
    (tmp_path / "VERSION").write_text("0\n")
    assert "(armv7l): a 64-bit system is needed" in refusal(machine="armv7l", bits=32)
    assert "under a 64-bit kernel: a 64-bit system is needed" in refusal(bits=32)
    assert "--arch x86_64" in refusal(machine="x86_64")
    assert "riscv64" in refusal(machine="riscv64")
    assert "needs Python 3.99" in refusal(target="aarch64 3.99")
    assert "sudo" in refusal(user=1000)
    assert "no agent.toml" in refusal("--config", tmp_path, status=2)
    assert "needs a value" in refusal("--config", status=2)
    assert "\x1b" not in refusal("--x\x1b[2J", status=2)
    for port in ("0", "65536", "9" * 30, "1|2", "-1"):
        assert "from 1 to 65535" in refusal("--port", port, status=2)
    assert device.listing() == before


def test_a_device_with_no_network_installs_serves_upgrades_and_uninstalls(native, device, tmp_path):
    folder, untouched = unpack(native, tmp_path / "a folder"), device.listing()
    script, version = folder / "install.sh", device.root / "opt/fcdcc/VERSION"
    enabled = device.root / "etc/systemd/system/multi-user.target.wants/edge-agent.service"

    def announced():
        service = ElementTree.parse(device.root / "etc/avahi/services/fcdcc-agent.service").find("service")
        return service.findtext("type"), service.findtext("port")

    assert "not started" in device.run(script)
    assert version.read_text() == (folder / "VERSION").read_text()
    assert announced() == ("_fcdcc._tcp", "5580") and not enabled.is_symlink()

    config = enrol(["127.0.0.1:6000"], tmp_path / "cluster")[0].folder
    (config / "agent.key").chmod(0o755)  # as on a FAT partition
    device.run(script, "--config", config)
    assert announced()[1] == "6000" and enabled.is_symlink() == bool(shutil.which("systemctl"))
    assert device.run("stat", "-c", "%a %U", "/etc/fcdcc/agent.key", "/etc/fcdcc/agent.toml") == "600 root\n" * 2
    installed = device.listing()
    assert "Nothing changed" in device.run(script, "--config", config)

    (config / "agent.toml").write_text("format = 1\nlisen = 1\n")
    assert "did you mean 'listen'" in device.run(script, "--config", config, status=2)
    (folder / "VERSION").write_text("9.9+new\n")
    wheel = next(folder.glob("wheels/numpy*"))
    whole = wheel.read_bytes()
    wheel.write_bytes(whole[: len(whole) // 2])
    assert "nothing was changed" in device.run(script, status=1)
    assert device.listing() == installed

    wheel.write_bytes(whole)
    device.run(script, "--port", "7000")
    assert (version.read_text(), announced()[1]) == ("9.9+new\n", "7000")
    assert len(list(version.parent.glob("venv.*"))) == 1

    unit = (device.root / "etc/systemd/system/edge-agent.service").read_text()
    command = shlex.split(
        re.search(r"(?m)^ExecStart=(.*)", unit)[1].replace("%d", "/etc/fcdcc").replace("%S", "/var/lib")
    )
    with (
        Supervisor(tmp_path.parent / "notify", watchdog_seconds=600) as supervisor,
        subprocess.Popen([*device.launcher, "env", "-i", *supervisor.launcher[1:], *command]) as agent,
    ):
        try:
            assert supervisor.receive() == "READY=1"
            check_frames(tmp_path / "frames", tmp_path / "cluster/cluster.toml", device.launcher)
        finally:
            agent.terminate()
    assert agent.returncode == 0

    device.run(script, "--uninstall")
    assert device.listing() == untouched and not (device.root / "var/lib/fcdcc-agent").exists()
