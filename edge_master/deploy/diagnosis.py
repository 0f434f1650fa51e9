"""Turns ping results into each agent's readings and problems. docs/status.md lists the symptoms."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from edge_agent import __version__, protocol
from edge_agent.address import is_loopback
from edge_agent.health import HOT_CELSIUS, LOW_VOLTAGE, RECENT_SHIFT, TOO_HOT
from edge_agent.protocol import DiskFault, Health
from edge_master.cluster.connector import ProblemCause
from edge_master.cluster.roster import Member, Roster
from edge_master.cluster.transport import PortTakenError, Transport
from edge_master.deploy.ping import PingResult, find_key_owners, ping_agents
from edge_master.errors import printable

log = logging.getLogger(__name__)

_SAME_RELEASE = "install the gateway's release on the device: `edge-master provision` does"
_OWN_KEY = "give the device a key of its own, with `edge-master provision` or its folder from `edge-master keys`"


@dataclass(frozen=True)
class Problem:
    """One thing that is wrong with an agent. All three texts are safe to print on a terminal."""

    symptom: str  # a fixed name, which programs may compare
    cause: str
    cure: str


@dataclass(frozen=True)
class AgentDiagnosis:
    """One agent's readings and problems. The fields are the keys of `status --json`; an unknown value is None."""

    address: str
    reachable: bool = False  # it answered, in this gateway's protocol
    host: str | None = None
    version: str | None = None
    round_trip_ms: float | None = None
    link_mbit_s: float | None = None
    load: float | None = None
    memory_available: int | None = None
    memory_total: int | None = None
    temperature: float | None = None
    throttled: bool | None = None
    problems: tuple[Problem, ...] = ()
    strips: bool | None = None  # its release can run them
    cannot_reach: tuple[str, ...] | None = None  # the addresses of other agents
    warnings: tuple[Problem, ...] = ()  # What keeps it out of strips. These cost speed only, so they are no problems.


def examine(
    roster: Roster, seconds: float, *, links: bool = False, connect: Callable[[Roster], Transport] = Transport
) -> list[AgentDiagnosis]:
    """Return a diagnosis of every agent, in the roster's order.

    It waits up to `seconds` for absent agents, so they may still be starting. With `links` it also tests the links
    between agents. `connect` makes the transport. Raises ClusterError only if this machine cannot take replies.
    """
    with closing(_open_transport(roster, connect)) as transport:
        results = ping_agents(roster, transport, seconds, links=links)
    pairs = list(zip(roster.members, results, strict=True))
    mismatched = [
        member for member, result in pairs if not result.status and result.cause is ProblemCause.HANDSHAKE_FAILED
    ]
    owners = find_key_owners(roster, mismatched, seconds)
    present = {member: result for member, result in pairs if result.status}
    diagnoses = []
    for member, result in pairs:
        if result.status:
            agent = _with_links(_reachable_agent(member, result, result.status), result, roster)
            problems = (*_duplicates(member, present), *_health_problems(agent, result.status.health))
        elif owner := owners.get(member):
            agent, problems = AgentDiagnosis(member.address), (_other_agents_key(owner, cloned=owner in present),)
        else:
            agent, problems = (
                AgentDiagnosis(member.address),
                (_why_unreachable(roster, member, result, transport.port),),
            )
        diagnoses.append(replace(agent, problems=problems))
    return diagnoses


def _open_transport(roster: Roster, connect: Callable[[Roster], Transport]) -> Transport:
    """Open a transport on the roster's reply port or, if a running gateway holds that, on another.

    The next port is tried before a random one, because a firewall can be opened for it in advance.
    """
    if roster.reply is None:
        return connect(roster)
    host, fixed = roster.reply
    with suppress(PortTakenError):
        return connect(roster)
    try:
        transport = connect(replace(roster, reply=(host, (fixed + 1) % 65536)))
    except PortTakenError:
        transport = connect(replace(roster, reply=(host, 0)))
    log.info("the reply port %d is in use, so this check takes replies on port %d", fixed, transport.port)
    return transport


def _why_unreachable(roster: Roster, member: Member, result: PingResult, port: int) -> Problem:
    """Return the problem of an agent that sent no Status. `port` is the reply port that was in use."""
    if result.protocol is not None:
        cause = f"the agent speaks protocol version {result.protocol} and the gateway version {protocol.VERSION}"
        return Problem("protocol mismatch", cause, _SAME_RELEASE)
    if not result.problem:
        return _blocked_reply_port(roster.reply[1] if roster.reply else 0, port)
    keyed = roster.keys is not None
    match result.problem.cause:
        case ProblemCause.NAME_NOT_FOUND | ProblemCause.LOOKUP_PENDING:
            cure = "check the spelling, or give the IP address: `edge-master discover` lists those nearby"
            return Problem("name not found", f"this machine cannot look up {member.host}", cure)
        case ProblemCause.NO_ROUTE:
            cure = "check the gateway's network, and that its reply address is on the agent's network"
            return Problem("no route", "this machine has no way to that address", cure)
        case ProblemCause.NO_ANSWER:
            cure = f"check the device's power and network, restart the agent, and open its TCP port {member.port}"
            return Problem("no answer", "the device is off, the agent is frozen, or a firewall drops its port", cure)
        case ProblemCause.CONNECTION_REFUSED:
            cause = f"the device is on, but nothing listens on its port {member.port}"
            cure = "start edge-agent there, and check that `listen` in its agent.toml is not left on loopback"
            return Problem("connection refused", cause, cure)
        case ProblemCause.CONNECTION_LOST:
            cure = "check the agent's log, its power and its network"
            return Problem("connection lost", "the agent stopped, or the network dropped", cure)
        case ProblemCause.KEY_REFUSED:
            return Problem(
                "key refused",
                "the agent does not admit this gateway's key",
                "add the public_key of the gateway's key file to `gateways` in the agent's agent.toml, and restart it",
            )
        case ProblemCause.KEYS_ON_ONE_SIDE if keyed:
            cure = "start it with --config and its agent.toml"
            return Problem("keys on one side only", "the agent has no keys", cure)
        case ProblemCause.KEYS_ON_ONE_SIDE:
            cure = "give the gateway its cluster file with --cluster"
            return Problem("keys on one side only", "the agent has keys and the gateway has none", cure)
        case ProblemCause.HANDSHAKE_FAILED if keyed:
            cause = "what listens there does not hold the key that the cluster file names"
            cure = "check the port and the agent's --config, and copy public_key from its agent.key to the cluster file"
            return Problem("handshake failed", cause, cure)
        case ProblemCause.HANDSHAKE_FAILED:
            cure = "use --cluster, and check the port"
            return Problem("handshake failed", "what listens there needs keys, or is not an agent", cure)
        case ProblemCause.MIXED_IP_VERSIONS | ProblemCause.SOCKET_ERROR | ProblemCause.CLOSED:
            return Problem("cannot connect", printable(str(result.problem)), "correct that on the gateway")


def _blocked_reply_port(fixed: int, port: int) -> Problem:
    """Return the problem of an agent that is connected, but whose replies never came to `port`.

    `fixed` is the reply port that the user chose, or 0.
    """
    cause = f"the agent is connected, but its replies do not reach port {port} of the gateway"
    if fixed in (0, port):
        cure = f"open TCP port {port} of the gateway to the agent"
        if not fixed:
            cure = "fix the port with --reply 0.0.0.0:5581 or `reply` in the cluster file, and open it to the agent"
        return Problem("reply port blocked", cause, cure)
    return Problem(
        "spare port blocked",
        f"{cause}, which stood in for the busy port {fixed}; the command on that one may be working well",
        f"open TCP port {(fixed + 1) % 65536} of the gateway too, or give --reply another open port",
    )


def _other_agents_key(owner: Member, *, cloned: bool) -> Problem:
    """Return the problem of a device that holds the key of `owner`. `cloned` means that `owner` answered too."""
    if cloned:
        return Problem("cloned identity", f"it holds the same key as {owner.address}, as a copied card does", _OWN_KEY)
    cure = f"if the devices changed places, correct the addresses in the cluster file; else {_OWN_KEY}"
    return Problem("wrong device", f"it holds the key that the cluster file lists for {owner.address}", cure)


def _duplicates(member: Member, present: Mapping[Member, PingResult]) -> Iterator[Problem]:
    """Yield a problem if the agent is listed twice, or shares its state folder's identity or its key with another."""

    def identity(each: Member) -> str | None:
        status = present[each].status
        return status.identity if status else None

    run_id = present[member].run_id
    if same := [each for each in present if each != member and present[each].run_id == run_id]:
        yield Problem("listed twice", f"it is the same agent as {_names(same)}", "keep only one of these addresses")
    others = [each for each in present if present[each].run_id != run_id]
    if clones := [each for each in others if identity(each) == identity(member)]:
        cause = f"its state folder is a copy of that of {_names(clones)}, as on a copied card"
        cure = "on all but one of them, delete fcdcc-store.json from the state folder and restart the agent"
        yield Problem("cloned identity", cause, cure)
    if clones := [each for each in others if member.public_key and each.public_key == member.public_key]:
        yield Problem("cloned identity", f"it holds the same key as {_names(clones)}", _OWN_KEY)


def _names(members: Sequence[Member]) -> str:
    return members[0].address + (f" and {len(members) - 1} more" if len(members) > 1 else "")


def _reachable_agent(member: Member, result: PingResult, status: protocol.Status) -> AgentDiagnosis:
    health = status.health
    host, flags = health.get("host"), _count(health, "throttled")
    return AgentDiagnosis(
        member.address,
        reachable=True,
        host=printable(host, 64) if isinstance(host, str) else None,
        version=printable(status.version, 40),
        round_trip_ms=result.round_trip and round(result.round_trip * 1e3, 2),
        link_mbit_s=result.rate and round(result.rate * 8 / 1e6, 1),
        load=_number(health, "load"),
        memory_available=_count(health, "memory_available"),
        memory_total=_count(health, "memory_total"),
        temperature=_number(health, "temperature"),
        throttled=None if flags is None else bool(flags),
        strips=bool(health.get(protocol.STRIPS)),
    )


def _with_links(agent: AgentDiagnosis, result: PingResult, roster: Roster) -> AgentDiagnosis:
    """Add the agents that this one cannot reach, and a warning if something keeps it out of strips."""
    if not agent.strips:
        cause = "its release cannot exchange rows with other agents, so all of its work passes through the gateway"
        return replace(agent, warnings=(Problem("too old for strips", cause, _SAME_RELEASE),))
    if not result.unreached:
        return replace(agent, cannot_reach=None if result.unreached is None else ())
    others = [roster.members[index] for index in result.unreached]
    cause = f"it cannot connect to {_names(others)}, so they cannot run strips together"
    cure = (
        f"open TCP port {others[0].port} of {others[0].host} to the other agents, "
        "and turn off client isolation on a Wi-Fi access point"
    )
    if is_loopback(others[0].host) and not is_loopback(roster.members[result.agent_index].host):
        cure = f"list {others[0].address} by an address that the other agents can reach, and have it listen there"
    warning = Problem("link between agents blocked", cause, cure)
    return replace(agent, cannot_reach=tuple(each.address for each in others), warnings=(warning,))


def _health_problems(agent: AgentDiagnosis, health: Health) -> Iterator[Problem]:
    """Yield the problems that show in an agent's Status: its release, disk, power, heat and Wi-Fi."""
    if agent.version != __version__:
        cause = f"the agent is release {agent.version} and the gateway {__version__}"
        yield Problem("release mismatch", cause, _SAME_RELEASE)
    if problem := _disk_problem(health):
        yield problem
    recent = (_count(health, "throttled") or 0) >> RECENT_SHIFT
    if recent & LOW_VOLTAGE:
        cause = "its supply voltage fell too low in the last ten minutes, which slows it and can damage the card"
        yield Problem("low voltage", cause, "use the power supply made for the board, with a short cable and no hub")
    hot = agent.temperature is not None and agent.temperature >= HOT_CELSIUS
    if hot or recent & TOO_HOT:
        cause = f"it reached {HOT_CELSIUS:.0f} °C in the last ten minutes, at which a Raspberry Pi slows down"
        if hot:
            cause = f"it is at {agent.temperature:.0f} °C, and a Raspberry Pi slows down from {HOT_CELSIUS:.0f} °C"
        yield Problem("overheating", cause, "fit a heat sink or a fan, and let air through the case")
    if isinstance(interface := health.get("wifi_power_save"), str):
        # The name goes into a command that people will paste, so only a plain one is repeated.
        name = interface if interface.isascii() and interface.isalnum() and len(interface) < 16 else "INTERFACE"
        yield Problem(
            "Wi-Fi power saving",
            f"{name} sleeps between packets, which can hold up a task for seconds",
            f"run `sudo iw dev {name} set power_save off` there; to make it last, "
            "`sudo nmcli connection modify CONNECTION wifi.powersave 2`",
        )


def _disk_problem(health: Health) -> Problem | None:
    folder = printable(str(health.get("state_dir") or "its state folder"), 200)
    other = "or give the agent another --state-dir"
    match health.get(protocol.DISK):
        case DiskFault.FULL:
            free = (_count(health, "disk_free") or 0) / 2**20
            cause = f"the disk of {folder} has {free:.1f} MiB free, too little for the weights that it is sent"
            return Problem("disk full", cause, f"free some space on the device, {other}")
        case DiskFault.READ_ONLY:
            cause = f"the agent may not write to {folder}, so it cannot take new weights"
            cure = f"make it writable (`dmesg` shows if a failing card was made read-only), {other}"
            return Problem("disk read-only", cause, cure)
        case DiskFault.FAILING:
            cause = f"a write to {folder} failed in the last ten minutes"
            return Problem("disk failing", cause, "read the agent's log and `dmesg` there, and replace a worn card")
    return None


def _number(health: Health, key: str) -> float | None:
    value = health.get(key)
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        return None
    return round(float(value), 2)


def _count(health: Health, key: str) -> int | None:
    value = health.get(key)
    return value if type(value) is int and value >= 0 else None
