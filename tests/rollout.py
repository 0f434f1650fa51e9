"""The life of a cluster under `edge-master provision`, on two boards with a real sshd and systemd each.

It needs root, and the packages openssh-server, sudo, systemd, iproute2 and python3. Nothing leaves the boards' network.
"""

import argparse
import os
import pty
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from edge_agent import __version__
from edge_agent.curve import read_key_file
from edge_master.cluster.cluster_file import read_cluster
from tests.support.agent_client import wait_for
from tests.support.boards import PASSWORD, bench, results
from tests.support.command import ROOT
from tests.support.services import check_frames

ONE, TWO = "board@pi1.local", "Kitchen"
MASTER = (sys.executable, "-m", "edge_master")
NO_PASSWORD = {"ANSIBLE_BECOME_PASSWORD_FILE": ""}


def passed(text):
    print(f"ok: {text}", flush=True)


def expect(site, out, wanted, *flags, saying=(), **options):
    """`wanted` has each host's result."""
    output = site.provision(*wanted, "--out", out, *flags, status=int("FAILED" in wanted.values()), **options)
    assert results(output) == wanted and all(words in output for words in saying), output
    return output


def all_answer(site, out):
    site.run(*MASTER, "status", "--cluster", out / "cluster.toml", "--timeout", "30")


def keys(out):
    roster = read_cluster(out / "cluster.toml")
    return [roster.keys.public, *(member.public_key for member in roster.members)]


def stand_in(board, program, script):
    """Put a script ahead of one of the board's programs."""
    board.sh(f"printf '#!/bin/sh\\n%s\\n' '{script}' >/usr/local/bin/{program}; chmod +x /usr/local/bin/{program}")


def check_refusals(site, out):
    first, second = site.boards
    address = first.host.address
    (site.folder / "wrong").write_text("wrong")
    (site.folder / "swapped").write_text(f"pi1.local {(site.folder / 'host1.pub').read_text()}")

    causes = {f"stranger@{address}": "login refused", TWO: "sudo needs a password", "board@pi9.local": "name not found"}
    causes[f"board@{second.host.address}:7000"] = "SSH refused"
    saying = [f"{host}: {cause}" for host, cause in causes.items()]
    expect(site, out, dict.fromkeys(causes, "FAILED"), saying=saying, **NO_PASSWORD)
    wrong = str(site.folder / "wrong")
    expect(site, out, {TWO: "FAILED"}, saying=["wrong sudo password"], ANSIBLE_BECOME_PASSWORD_FILE=wrong)
    second.sh("mv /etc/sudoers.d/board /run")
    expect(site, out, {TWO: "FAILED"}, saying=["sudo refused"])
    second.sh("mv /run/board /etc/sudoers.d")
    swapped = ("--ssh-option", f"UserKnownHostsFile={site.folder / 'swapped'}")
    saying = [f"{ONE}: host key changed", f"{TWO}: unknown host key"]
    expect(site, out, {ONE: "FAILED", TWO: "FAILED"}, *swapped, saying=saying, ANSIBLE_HOST_KEY_CHECKING="false")
    passed("failures of SSH and sudo are named, and Ansible's own settings cannot turn off the check of host keys")

    stand_in(first, "getconf", "echo 32")
    stand_in(second, "uname", "[ $1 = -m ] && echo aarch64 || /bin/uname $1")
    saying = [f"{ONE}: 32-bit system", f"{TWO}: pip cannot fetch the wheels for aarch64"]
    expect(site, out, {ONE: "FAILED", TWO: "FAILED"}, saying=saying)
    for board in site.boards:
        board.sh("rm /usr/local/bin/*; test ! -e /opt/fcdcc")
    assert not out.exists()
    passed("a 32-bit system is refused, and a device that says aarch64 is to get that bundle")


def check_terminal(site, out):
    known = site.folder / "learnt"
    command = [*site.launcher, *MASTER, "provision", TWO, "--out", out, "--ssh-option", f"UserKnownHostsFile={known}"]
    ours, theirs = pty.openpty()
    answers, screen = {"(yes/no": "yes", "Password for sudo": PASSWORD}, ""
    streams = {"stdin": theirs, "stdout": theirs, "stderr": theirs}
    env = site.environment(**NO_PASSWORD, TERM="dumb")
    with subprocess.Popen(["setsid", "--ctty", "--wait", *command], cwd=ROOT, env=env, **streams) as process:
        deadline = time.monotonic() + 280
        try:
            while select.select([ours], [], [], 0.5)[0] or process.poll() is None:
                assert time.monotonic() < deadline, screen
                if select.select([ours], [], [], 0)[0]:
                    screen += os.read(ours, 4096).decode(errors="replace")
                for question in [question for question in answers if question in screen]:
                    os.write(ours, f"{answers.pop(question)}\n".encode())
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)
    assert (process.returncode, answers) == (0, {}) and "SHA256:" in screen and PASSWORD not in screen, screen
    assert "installed" in screen and known.read_text()
    passed("at a terminal, it shows an unknown host's fingerprint, asks for sudo's password, and installs")


def check_interruptions(site, out):
    (scratch := site.folder / "t").mkdir()
    command = ["env", "--default-signal", *site.launcher, *MASTER, "provision", TWO, "--out", out]
    env, listing = site.environment(TMPDIR=str(scratch)), ["ip", "netns", "pids", site.gateway.namespace]
    for number in (signal.SIGINT, signal.SIGHUP):
        with subprocess.Popen(command, cwd=ROOT, env=env, stdin=subprocess.DEVNULL) as process:
            wait_for(lambda: list(scratch.glob("fcdcc-*/ssh/*")))
            process.send_signal(number)
        wait_for(lambda: not subprocess.check_output(listing))
        assert process.returncode == 128 + number and not list(scratch.glob("fcdcc-*"))
    passed("Ctrl-C and a hang-up leave no process and no scratch folder")


def check_adding(site, out):
    path = out / "cluster.toml"
    edited = (path.read_text().replace("# reply", "reply") + "# Küche\n").replace("\n", "\r\n").encode("utf-8-sig")
    path.write_bytes(edited)
    before, twin = site.boards[1].agent(), f"root@{site.boards[0].host.address}"
    expect(site, out, {ONE: "installed", twin: "FAILED"}, saying=[f"same device as {ONE}"])
    assert path.read_bytes().startswith(edited) and site.boards[1].agent() == before
    error = check_frames(site.folder / "frames", path, site.launcher)
    passed(f"a device is added once, the other runs on, edits stay, and frames are right (error {error:.1e})")

    before = site.boards[0].agent()
    saying = ["holds the key of the agent pi1.local:5580", "every fresh image"]
    expect(site, out, {"board@raspberrypi.local": "FAILED"}, saying=saying)
    expect(site, site.folder / "other", {ONE: "FAILED"}, saying=["does not know"])
    assert site.boards[0].agent() == before
    passed("a device is not taken over by another name or another cluster")


def check_changes(site, out):
    first, second = site.boards
    config, pinned = out / "pi1.local_5580/agent.toml", keys(out)
    config.write_text(text := config.read_text() + "threads = 1\n")
    second.sh("systemctl stop edge-agent")
    expect(site, out, {ONE: "updated", TWO: "updated"})
    assert first.sh("tail -1 /etc/fcdcc/agent.toml") == "threads = 1"
    config.write_text(text.replace("0.0.0.0", "10.77.0.98"))
    expect(site, out, {ONE: "FAILED"}, saying=["cannot listen", "did not start"])
    all_answer(site, out)
    config.write_text(text)
    passed("a setting is rolled out, a stopped agent is started, and a setting that stops the agent is undone")

    shutil.copytree(ROOT / "edge_agent", (newer := site.folder / "newer") / "edge_agent")
    source = newer / "edge_agent/__init__.py"
    source.write_text(source.read_text().replace(__version__, "99.0"))
    expect(site, out, {ONE: "updated", TWO: "updated"}, cwd=newer, PYTHONPATH=str(ROOT))
    assert site.run(*MASTER, "status", "--cluster", out / "cluster.toml", status=3).count("is release 99.0") == 2
    expect(site, out, {ONE: "updated", TWO: "updated"})
    assert keys(out) == pinned
    passed("an upgrade replaces the running agents and keeps their keys, and so does the way back")


def check_new_keys(site, out):
    second, old, edits = site.boards[1], keys(out), (out / "cluster.toml").read_bytes()
    shutil.copytree(out, site.folder / "stolen")
    flags = ("--new-keys", "--new-gateway-key")
    stand_in(second, "tar", "echo No space left on device >&2; exit 2")
    expect(site, out, {ONE: "new key", TWO: "FAILED"}, *flags, saying=["disk full", "not fully replaced"])
    assert [a == b for a, b in zip(keys(out), old, strict=True)] == [True, True, False]
    all_answer(site, out)
    passed("when one device fails in a replacement of keys, the whole cluster still works")

    # The device takes its new key, and the line drops before the gateway hears of it.
    second.sh("rm /usr/local/bin/tar")
    drop = 'kill $(pgrep -u board -f "^sshd(-session)?: board")'
    stand_in(second, "sh", f'/bin/sh "$@" || exit; case $1 in *install.sh) {drop}; sleep 2;; esac')
    expect(site, out, {TWO: "FAILED"}, *flags)
    second.sh("rm /usr/local/bin/sh")
    pending = read_key_file(next(out.glob("*/agent.key.new"))).public
    assert pending in second.sh("cat /etc/fcdcc/agent.key") and pending not in keys(out)
    expect(site, out, {ONE: "new key", TWO: "new key"}, *flags, saying=["The gateway's key is replaced"])
    new = keys(out)
    assert not set(new) & set(old) and pending in new and not [*out.rglob("*.new"), *out.rglob("*.old")]
    for before, after in zip(old[1:], new[1:], strict=True):
        edits = edits.replace(before.encode(), after.encode())
    assert (out / "cluster.toml").read_bytes() == edits
    shutil.copy(out / "cluster.toml", site.folder / "stolen")
    said = site.run(*MASTER, "status", "--cluster", site.folder / "stolen/cluster.toml", status=1)
    assert said.count("does not admit this gateway's key") == 2, said
    expect(site, out, {ONE: "unchanged", TWO: "unchanged"}, saying=["Nothing changed."])
    passed("a line lost at the worst moment is cured by running again, and the former gateway key is refused")


def nothing_left(board):
    left = board.sh("find /etc /opt /var/lib /home -name '*fcdcc*' -o -name 'edge-agent*' -o -name 'agent.key'")
    assert (left, board.sh("systemctl show --value --property MainPID edge-agent")) == ("", "0"), left


def check_uninstall(site, out):
    other_name = f"board@{site.boards[0].host.address}"
    expect(site, out, {other_name: "removed"}, "--uninstall", saying=["pi1.local:5580, which is still in"])
    nothing_left(site.boards[0])
    expect(site, out, {ONE: "removed"}, "--uninstall")
    all_answer(site, out)
    expect(site, out, {ONE: "unchanged", TWO: "removed"}, "--uninstall")
    nothing_left(site.boards[1])
    assert sorted(path.name for path in out.iterdir()) == ["cluster.toml", "gateway.key"]
    text = (out / "cluster.toml").read_text("utf-8-sig")
    assert "# Küche" in text and "\nreply" in text and "[[agent]]" not in text
    passed("uninstalling leaves nothing on the devices, and the edits in the cluster file")


def check_role_alone(site, out):
    def play(*flags, status=0):
        variables = f"fcdcc_bundles={out} fcdcc_config={out}/{{{{inventory_hostname}}}}_5580"
        command = (sys.executable, "-m", "ansible", "playbook", "-i", "pi1.local,", "-u", "board", "-e", variables)
        playbook = ROOT / "provisioning/ansible/agents.yml"
        no_master = "--ssh-common-args=-o ControlPath=none"  # it would outlive the test
        return site.run(*command, no_master, playbook, *flags, status=status, LC_ALL="C.UTF-8")

    assert "no agent.toml" in play(status=2)
    site.run(*MASTER, "keys", "pi1.local", "--out", out)
    words = play(status=2).partition("`edge-master ")[2].partition("`")[0].split()
    site.run(*MASTER, *words, "--out", out)
    assert "changed=0" not in play("--check")
    nothing_left(site.boards[0])
    assert read_key_file(out / "pi1.local_5580/agent.key").secret not in play("--diff", "-vvv")
    check_frames(site.folder / "frames", out / "cluster.toml", site.launcher)
    assert "changed=0" in play()
    expect(site, out, {ONE: "unchanged"})
    assert "changed=1" in play("-e", "fcdcc_state=absent")
    nothing_left(site.boards[0])
    passed("the role alone names what it lacks, installs, changes nothing a second time, and removes")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.rollout", description=__doc__)
    parser.add_argument("--second-python", metavar="PREFIX", help="another Python, for the second board")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["FCDCC_CACHE"] = f"{scratch}/cache"
        with bench(Path(scratch), arguments.second_python) as site:
            print("boards:", ", ".join(board.sh("python3 -V") for board in site.boards), flush=True)
            first = (check_refusals, check_terminal, check_interruptions, check_adding)
            for check in (*first, check_changes, check_new_keys, check_uninstall):
                check(site, site.folder / "cluster")
            check_role_alone(site, site.folder / "alone")
    print("PASSED")


if __name__ == "__main__":
    main()
