"""The real units under a real systemd: a fresh Debian system goes from its boot partition to a supervised agent.

It needs root, x86-64, a Debian mirror, debootstrap and iproute2. The system runs in namespaces, with no way out.
"""

import argparse
import json
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import onnx

from edge_master.deploy.bundle import build_bundle, provisioning_folder
from edge_master.deploy.keys import enrol
from tests.support import debian_system
from tests.support.agent_client import wait_for
from tests.support.cameras import write_video
from tests.support.command import ROOT
from tests.support.models import reference, relative_error, small_cnn
from tests.support.namespaces import network
from tests.support.services import check_frames

AGENT, GATEWAY, PORT = "edge-agent.service", "edge-master.service", 5580
INSTALL = "sh /var/tmp/fcdcc-agent/install.sh"
SET_UP_GATEWAY = """
cd /boot/firmware/gateway
install -D -m 600 -t /etc/fcdcc-gateway cluster.toml gateway.key edge-master.env
install -m 644 edge-master.service /etc/systemd/system
install -m 644 net.onnx /opt/fcdcc-gateway
systemctl daemon-reload
systemctl start edge-master || { journalctl -u edge-master; exit 1; }
"""
INFER = """
python3 - <<END
from urllib.request import Request, urlopen
headers = {"Authorization": "Bearer $(cat /etc/credstore/fcdcc-token)", "Content-Type": "application/json"}
body = open("/boot/firmware/gateway/request.json", "rb").read()
print(urlopen(Request("http://127.0.0.1:8000/v2/models/net/infer", body, headers)).read().decode())
END
"""
ADD_TOKEN = """
python3 -c 'import secrets; print(secrets.token_hex(24))' >/tmp/token
install -D -m 600 /tmp/token /etc/credstore/fcdcc-token
sed -i 's/^#ARGUMENTS/ARGUMENTS/' /etc/fcdcc-gateway/edge-master.env
systemctl restart edge-master || { journalctl -u edge-master; exit 1; }
"""
HOME = """/home/pi/100%h $HOME ${HOME} "it's" \\n"""
SET_UP_HOME = f"""
install -d -m 700 /home/pi
cp -a {debian_system.GATEWAY_VENV} '/home/pi/my venv'
mkdir -m 755 {shlex.quote(HOME)}
cd {shlex.quote(HOME)}
install -m 644 /boot/firmware/gateway/net.onnx /boot/firmware/gateway/door.mp4 .
chmod 600 /boot/firmware/gateway/gateway.key
echo swordfish >password
cat >cameras.toml <<END
format = 1
mqtt = {{broker = "127.0.0.1", username = "pi", password_file = "password"}}
camera = [{{name = "door", source = "door.mp4"}}, {{name = "yard", source = "rtsp://127.0.0.1:8554/yard"}}]
END
"""
LATEST = """
python3 - <<END
from urllib.request import Request, urlopen
headers = {"Authorization": "Bearer $(cat /etc/credstore/fcdcc-token)"}
print(urlopen(Request("http://127.0.0.1:8000/cameras/door/latest.json", None, headers)).read().decode())
END
"""


def passed(text):
    print(f"ok: {text}", flush=True)


def write_card(folder, python, address):
    """The boot partition, as docs/services.md has it, and beside that what the gateway's unit needs."""
    (boot := folder / "boot").mkdir()
    shutil.copy(provisioning_folder() / "cloud-init/user-data", boot)
    (boot / "meta-data").write_text("instance-id: card\ndsmode: local\n")
    build_bundle("x86_64", python, boot)
    enrol([f"pi1.local:{PORT}"], gateway := boot / "gateway")[0].folder.rename(boot / "fcdcc")
    cluster = gateway / "cluster.toml"
    cluster.write_text(cluster.read_text().replace("pi1.local", address))
    for name in (GATEWAY, "edge-master.env"):  # as users installed them from the first release
        text = subprocess.check_output(["git", "show", f"d483f7f:provisioning/systemd/{name}"], cwd=ROOT, text=True)
        (gateway / name).write_text(text.replace("resnet18", "/opt/fcdcc-gateway/net.onnx"))
    write_video(gateway / "door.mp4", 50)
    proto, feed = small_cnn()
    onnx.save(proto, gateway / "net.onnx")
    tensor = {"name": "x", "datatype": "FP32", "shape": feed["x"].shape, "data": feed["x"].ravel().tolist()}
    (gateway / "request.json").write_text(json.dumps({"inputs": [tensor]}))
    return boot


def show(machine, name, unit=AGENT):
    return machine.sh(f"systemctl show --value --property {name} {unit}")


def restarted_after(machine, signal):
    before = show(machine, "MainPID")
    machine.sh(f"systemctl kill --signal={signal} {AGENT}")
    wait_for(lambda: show(machine, "MainPID") not in ("0", before) and show(machine, "ActiveState") == "active", 600)


def check_start(machine, frames):
    assert show(machine, "ActiveState") == "active", machine.sh("tail -30 /var/log/cloud-init-output.log")
    machine.sh("cloud-init schema --config-file /boot/firmware/user-data; test ! -e /boot/firmware/fcdcc/agent.key")
    assert machine.sh("hostname") == "pi1"
    passed(f"cloud-init started the agent under {machine.sh('systemctl --version').splitlines()[0]}")
    status = machine.sh(f"cat /proc/{show(machine, 'MainPID')}/status")
    fields = {name: value.split() for name, _, value in (line.partition(":") for line in status.splitlines())}
    assert fields["Uid"][0] != "0" and int(fields["CapBnd"][0], 16) == 0 and fields["Seccomp"] == ["2"]
    passed(f"it serves frames over CURVE, error {frames():.1e}, as user {fields['Uid'][0]} with a system call filter")
    wait_for(lambda: "fcdcc-agent.service) successfully established" in machine.sh("journalctl -u avahi-daemon"), 120)
    passed("Avahi announces it")


def check_supervision(machine, frames):
    machine.sh(f"sleep 70; test $(systemctl show --value --property NRestarts {AGENT}) = 0")
    passed("an idle agent outlives the watchdog's period")
    restarted_after(machine, "KILL")
    passed("it is started again after SIGKILL")
    restarted_after(machine, "STOP")
    assert "Watchdog timeout" in machine.sh(f"journalctl -u {AGENT}")
    frames()
    passed("the watchdog replaces it after SIGSTOP, and it serves frames again")
    machine.sh(f"systemctl stop {AGENT}")
    assert (show(machine, "Result"), show(machine, "ExecMainStatus")) == ("success", "0")
    machine.sh(f"systemctl start {AGENT}")
    passed("it stops cleanly")


def check_installer(machine, frames):
    before = show(machine, "MainPID")
    machine.sh("tar -xzf /boot/firmware/fcdcc-agent*.tar.gz -C /var/tmp")
    assert "Nothing changed" in machine.sh(f"{INSTALL} --config /etc/fcdcc") and show(machine, "MainPID") == before
    machine.sh("cp -a /etc/fcdcc /var/tmp/bad; sed -i s/0.0.0.0/10.77.0.99/ /var/tmp/bad/agent.toml")
    done = machine.run(f"{INSTALL} --config /var/tmp/bad")
    assert done.returncode == 1 and "cannot listen" in done.stderr and "undone" in done.stderr, done.stderr
    frames()
    passed("a second install changes nothing, and one whose agent cannot start is undone")


def check_gateway(machine):
    machine.sh(SET_UP_GATEWAY)
    machine.sh("sleep 70")  # past the watchdog's period
    assert (show(machine, "ActiveState", GATEWAY), show(machine, "NRestarts", GATEWAY)) == ("active", "0")
    machine.sh(ADD_TOKEN)
    (want,) = reference(*small_cnn())
    got = want.copy()
    got.flat = json.loads(machine.sh(INFER))["outputs"][0]["data"]
    assert relative_error(got, want) <= 1e-4
    machine.sh(f"systemctl stop {GATEWAY}")
    assert show(machine, "Result", GATEWAY) == "success"
    passed("the released gateway unit starts without a token and with one, feeds its watchdog, answers, and stops")


def check_upgrade(machine):
    machine.sh(f"{debian_system.GATEWAY_VENV}/bin/edge-master install-service")
    assert "outputs" in machine.sh(INFER) and "--cluster" in " ".join(command_line(machine))
    passed("install-service replaces the released unit, and keeps its cluster, its flags and its token")


def check_cameras(machine):
    machine.sh(f"systemctl disable --now {GATEWAY}; rm -r /etc/fcdcc-gateway /etc/credstore/fcdcc-token")
    machine.sh(SET_UP_HOME)
    install = f"cd {shlex.quote(HOME)}; '../my venv/bin/python' -m edge_master install-service"
    said = machine.sh(f"{install} --cameras cameras.toml --model net.onnx --listen 0.0.0.0:8000")
    assert "http://pi1.local:8000/" in said and machine.sh(f"systemctl is-enabled {GATEWAY}") == "enabled"
    assert f"{HOME}/net.onnx" in command_line(machine) and "--cluster" not in command_line(machine)
    wait_for(lambda: '"top"' in machine.run(LATEST).stdout, 120)
    started = show(machine, "WatchdogTimestampMonotonic", GATEWAY)
    wait_for(lambda: show(machine, "WatchdogTimestampMonotonic", GATEWAY) != started, 120)
    passed("from a private home folder with an awkward name, it installs a service that watches a camera alone")
    readable = "setpriv --reuid=65534 --regid=65534 --clear-groups grep -rls swordfish /etc /run/credentials"
    assert not machine.run(readable).stdout and machine.sh("grep -rls swordfish /etc")
    assert "No file changed" in machine.sh(install)
    done = machine.run(f"{install} --listen 10.77.0.99:8000")  # It is not this machine's address.
    assert done.returncode == 2 and "did not start: cannot listen" in done.stderr, done.stderr
    machine.sh(f"{install} --listen 127.0.0.1:8000 --cluster /boot/firmware/gateway/cluster.toml")
    wait_for(lambda: '"top"' in machine.run(LATEST).stdout, 120)
    machine.sh(f"systemctl stop {GATEWAY}")
    assert (show(machine, "Result", GATEWAY), show(machine, "NRestarts", GATEWAY)) == ("success", "0")
    passed("its secrets are private, a second run changes no file, a failed start says why, and a cluster can be added")


def command_line(machine):
    return machine.sh(f"cat /proc/{show(machine, 'MainPID', GATEWAY)}/cmdline").split("\0")


def check_uninstall(machine):
    machine.sh(f"{INSTALL} --uninstall")
    names = r"\( -name fcdcc -o -name 'fcdcc-agent*' -o -name 'edge-agent.service*' \)"
    left = machine.sh(f"find /etc /opt /var/lib -path /opt/fcdcc-gateway -prune -o {names} -print")
    assert (left, show(machine, "LoadState"), show(machine, "MainPID")) == ("", "not-found", "0"), left
    passed("uninstalling leaves nothing")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.real_systemd", description=__doc__)
    parser.add_argument("--suite", choices=debian_system.PYTHONS, default="trixie")
    parser.add_argument("--mirror", default=debian_system.MIRROR)
    arguments = parser.parse_args()
    if missing := [tool for tool in debian_system.TOOLS if not shutil.which(tool)]:
        parser.error(f"not on the PATH: {', '.join(missing)}")
    root = debian_system.debian_root(arguments.suite, arguments.mirror)
    debian_system.add_gateway(root)
    with tempfile.TemporaryDirectory() as scratch, network(1) as net:
        folder = Path(scratch)
        boot = write_card(folder, debian_system.PYTHONS[arguments.suite], net.agents[0].address)

        def frames():
            return check_frames(folder / "frames", boot / "gateway/cluster.toml", net.gateway.command())

        with debian_system.booted(root, boot, net.agents[0], folder) as machine:
            check_start(machine, frames)
            check_supervision(machine, frames)
            check_installer(machine, frames)
            check_gateway(machine)
            check_upgrade(machine)
            check_cameras(machine)
            check_uninstall(machine)
    print("PASSED")


if __name__ == "__main__":
    main()
