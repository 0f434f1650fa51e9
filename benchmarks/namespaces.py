"""A private network of Linux namespaces: one gateway and some agents on a bridge, with no way out."""

import secrets
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

# tbf counts the Ethernet, IP and TCP headers of each full segment, so its rate is this much above the payload's.
FRAME_BYTES, PAYLOAD_BYTES = 1514, 1448


class UnavailableError(Exception):
    """This machine, or this user, cannot have something that is needed. The message says what."""


def ip(*arguments: str) -> None:
    subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True, timeout=30)


@dataclass(frozen=True)
class Host:
    namespace: str
    address: str
    switch: str  # the namespace of the bridge
    port: str  # the bridge's end of this host's cable
    interface: str = "eth0"

    def command(self, *arguments: object) -> list[str]:
        """Return a command that runs on this host. `ip` replaces itself, so the process's id is the command's own."""
        return ["ip", "netns", "exec", self.namespace, *map(str, arguments)]

    def shape(self, bucket: str) -> None:
        """Limit the host's link both ways. `bucket` holds the parameters of `tc tbf`."""
        if not shutil.which("tc"):
            raise UnavailableError("shaping a link needs the tc command of iproute2")
        for namespace, interface in ((self.namespace, self.interface), (self.switch, self.port)):
            command = ["tc", "-n", namespace, "qdisc", "replace", "dev", interface, "root", "tbf", *bucket.split()]
            if (done := subprocess.run(command, capture_output=True, text=True, timeout=30)).returncode:
                raise UnavailableError(f"links cannot be shaped here: {done.stderr.strip()}")

    def cut(self) -> None:
        """Lose every packet both ways. The host keeps its carrier, so neither end is told."""
        ip("-n", self.switch, "link", "set", self.port, "nomaster")

    def mend(self) -> None:
        ip("-n", self.switch, "link", "set", self.port, "master", "bridge0")


@dataclass(frozen=True)
class Network:
    gateway: Host
    agents: tuple[Host, ...]


@contextmanager
def network(agents: int) -> Iterator[Network]:
    """Yield the network, or raise UnavailableError. End the processes that run inside before leaving."""
    if not shutil.which("ip"):
        raise UnavailableError("network namespaces need the ip command of iproute2")
    switch = f"fcdcc-{secrets.token_hex(4)}"
    hosts = [Host(f"{switch}-{n}", f"10.77.0.{n + 1}", switch, f"port{n}") for n in range(agents + 1)]
    with ExitStack() as stack:
        try:
            for name in (switch, *(host.namespace for host in hosts)):
                ip("netns", "add", name)
                stack.callback(ip, "netns", "delete", name)
            ip("-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
            for host in hosts:
                _plug_in(host)
        except subprocess.CalledProcessError as error:
            raise UnavailableError(f"network namespaces cannot be made here: {error.stderr.strip()}") from None
        yield Network(hosts[0], tuple(hosts[1:]))


def _plug_in(host: Host) -> None:
    far_end = ("peer", "name", host.interface, "netns", host.namespace)
    ip("-n", host.switch, "link", "add", host.port, "up", "type", "veth", *far_end)
    host.mend()
    ip("-n", host.namespace, "address", "add", f"{host.address}/24", "dev", host.interface)
    for interface in ("lo", host.interface):
        ip("-n", host.namespace, "link", "set", interface, "up")
