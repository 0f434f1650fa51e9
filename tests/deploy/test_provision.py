"""`edge-master provision`, through real Ansible, sshd, sudo and systemd. `python -m tests.rollout` has the rest."""

import os
import re
import shutil
import sys

import pytest

from edge_agent.curve import read_key_file
from edge_master.cluster.cluster_file import read_cluster
from edge_master.deploy import ssh_failures
from edge_master.deploy.provision import RolloutRequest, provision
from edge_master.deploy.ssh import SshTarget, find_target, ssh_arguments
from edge_master.errors import FcdccError
from tests.support.boards import NOWHERE, PASSWORD, bench, results
from tests.support.command import ROOT
from tests.support.services import check_frames

needs_ssh = pytest.mark.skipif(not shutil.which("ssh"), reason="needs the package openssh-client")


def snapshot(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


def test_two_of_three_hosts_become_a_cluster_and_a_second_run_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("FCDCC_CACHE", os.environ.get("FCDCC_CACHE") or str(tmp_path / "cache"))
    out = tmp_path / "my {{ 1 + 1 }} $HOME 'cluster"
    hosts = ("board@pi1.local", "Kitchen:6000")
    with bench(tmp_path) as site:
        first = site.provision(NOWHERE, *hosts, "--out", out, status=1)
        assert results(first) == {NOWHERE: "FAILED", **dict.fromkeys(hosts, "installed")}, first
        assert f"{NOWHERE}: unreachable" in first and "2 devices are called raspberrypi" in first
        addresses = [member.address for member in read_cluster(out / "cluster.toml").members]
        assert addresses == ["pi1.local:5580", f"{site.boards[1].host.address}:6000"]
        check_frames(tmp_path / "frames", out / "cluster.toml", site.launcher)

        before = snapshot(out), [board.agent() for board in site.boards]
        assert all("ActiveState=active" in state for state in before[1])
        second = site.provision(*hosts, "--out", out)
        assert results(second) == dict.fromkeys(hosts, "unchanged") and "Nothing changed." in second
        assert (snapshot(out), [board.agent() for board in site.boards]) == before

        secrets = {path.parent: read_key_file(path).secret for path in out.rglob("*.key")}
        for board, address in zip(site.boards, addresses, strict=True):
            log = board.sh("journalctl --output verbose")
            assert "COMMAND=" in log and "with keys" in log
            assert not any(secret in first + second + log for secret in (PASSWORD, *secrets.values()))
            held = board.sh("grep -rsH -D skip secret_key /etc/fcdcc /home /root /tmp /opt/fcdcc-rollout || true")
            assert held == f'/etc/fcdcc/agent.key:secret_key = "{secrets[out / address.replace(":", "_")]}"'


@needs_ssh
@pytest.mark.parametrize(
    ("typed", "options", "parts"),
    [
        ("me@Pi-1.local:6000", [], ("me", "Pi-1.local", "pi-1.local", 6000)),
        ("me@corp.example@[fd00::2]", [], ("me@corp.example", "fd00::2", "fd00::2", None)),
        ("pi-2", ["User=you", "HostName=10.77.0.9"], ("you", "pi-2", "10.77.0.9", None)),
        ("me@pi-3", ["User=you"], ("me", "pi-3", "pi-3", None)),
    ],
)
def test_a_host_is_read_as_ssh_reads_it(typed, options, parts):
    assert find_target(typed, ssh_arguments(options)) == SshTarget(typed, *parts)


@needs_ssh
@pytest.mark.parametrize(
    ("hosts", "options", "message"),
    [
        *(([host], {}, "not an address") for host in ("-oProxyCommand=x", "pi;id", "{{ 1 }}", "$(id)", "a b", "pi@")),
        *(([f"{user}@pi1"], {}, "user's name") for user in ("-l", "", "{{x}}", "a'b", "a:secret")),
        (["pi1:22"], {}, "--ssh-option Port=N"),
        (["ssh://pi@pi1:2222"], {}, "--ssh-option Port=N"),
        (["a@pi1", "b@PI1:5580"], {}, "listed twice"),
        (["pi1"] * 257, {}, "at most 256"),
        (["pi1"], {"ssh_options": ["-F/dev/null"]}, "NAME=VALUE"),
        (["pi1"], {"ssh_options": ["Prot=22"]}, "Bad configuration option: prot"),
        (["pi1"], {"uninstall": True, "new_keys": True}, "without --new-keys"),
    ],
)
def test_bad_usage_touches_nothing(tmp_path, monkeypatch, hosts, options, message):
    monkeypatch.setattr("edge_master.deploy.playbook.Playbook.run", lambda *_, **__: pytest.fail("it tried to connect"))
    with pytest.raises(FcdccError, match=message):
        provision(RolloutRequest(hosts, tmp_path / "out", **options))
    assert not list(tmp_path.iterdir())


@needs_ssh
def test_a_cure_names_sshs_port():
    target = find_target("me@pi-1", ssh_arguments(["Port=2222"]))
    assert "ssh-keygen -R '[pi-1]:2222'" in ssh_failures.explain("REMOTE HOST IDENTIFICATION HAS CHANGED!", target)
    assert "ssh-copy-id -p 2222 me@pi-1" in ssh_failures.explain("me@pi-1: Permission denied (publickey).", target)


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("Host key verification failed.", ssh_failures.SshFailure.UNKNOWN_HOST_KEY),
        ("HOST IDENTIFICATION HAS CHANGED!\nHost key verification failed.", ssh_failures.SshFailure.HOST_KEY_CHANGED),
        ("Missing sudo password", ssh_failures.SshFailure.PASSWORD_NEEDED),
        ("the agent did not start", None),
    ],
)
def test_the_tools_output_is_classified_by_the_first_match(output, cause):
    assert ssh_failures.classify(output) is cause


def test_without_ansible_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ansible", None)
    with pytest.raises(FcdccError, match=re.escape("pip install '.[provision]'")):
        provision(RolloutRequest([], tmp_path))


def test_the_manual_has_every_symptom():
    manual = (ROOT / "docs/setup.md").read_text()
    symptoms = [cause for row in re.findall(r"^\| (.+?) \|", manual, re.MULTILINE) for cause in row.split(", ")]
    assert set(ssh_failures.SshFailure) <= set(symptoms)
