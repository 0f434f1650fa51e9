"""The `edge-agent` command: its options, and the settings that follow from them."""

import argparse
import logging
import os
import socket
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from edge_agent import __version__, limits
from edge_agent.address import is_loopback, parse_address, parse_ip
from edge_agent.config import AgentConfig, ConfigError, read_config
from edge_agent.engine import usable_cores
from edge_agent.logs import RateLimitedHandler
from edge_agent.memory import LEAST_LIMIT, MemoryShares, agent_limit, parse_size
from edge_agent.notify import Notifier
from edge_agent.protocol import DEFAULT_PORT
from edge_agent.runtime_version import require_runtime
from edge_agent.server import Agent, Settings

_MOST_THREADS = 1024

_log = logging.getLogger("edge_agent")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {' '.join(message.split())} (see --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="edge-agent", description="Run parts of a CNN for FCDCC gateways.", allow_abbrev=False)
    add = parser.add_argument
    add("--listen", metavar="HOST:PORT", help=f"default 127.0.0.1:{DEFAULT_PORT}; port 0 picks a free one")
    add("--state-dir", metavar="DIR", type=Path, help="where weights are kept; default ~/.local/state/fcdcc/agent-PORT")
    add("--threads", metavar="N", type=_threads, help="threads for a task; default one for each core")
    add("--memory-limit", metavar="SIZE", type=_size, help="the most to take, such as 350MB; default all it may have")
    add("--config", metavar="FILE", type=Path, help="an agent.toml, with the keys; the other options override it")
    add("--insecure", action="store_true", help="without keys, serve anyone who can reach the address")
    add("--verbose", action="store_true", help="log every gateway, load and task, with no rate limit")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    return parser


def run(arguments: argparse.Namespace, build: Callable[[Settings], Agent], notifier: Notifier | None = None) -> int:
    """Serve until told to stop, and return the exit status.

    `build` makes the agent. A simulated agent passes no `notifier`, because it is not a systemd service.
    """
    _log.addHandler(RateLimitedHandler())
    _log.setLevel(logging.DEBUG if arguments.verbose else logging.INFO)
    try:
        require_runtime(ConfigError)
        agent = build(_settings(arguments))
    except ConfigError as error:
        _log.error("%s", error)
        return 2
    try:
        agent.serve(notifier or Notifier({}))
    finally:
        stopped = agent.close()
    if not stopped:
        os._exit(0)  # ONNX Runtime aborts if the interpreter shuts down around a call
    return 0


def _threads(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 1 <= int(text) <= _MOST_THREADS):
        raise argparse.ArgumentTypeError(f"give a number from 1 to {_MOST_THREADS}, not {text!r}")
    return int(text)


def _size(text: str) -> int:
    try:
        return parse_size(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _memory(chosen: int | None, budget: int | None, threads: int) -> MemoryShares:
    if (limit := agent_limit(threads, chosen)) < LEAST_LIMIT:
        cure = "--memory-limit or memory_limit_mb" if limit == chosen else "its cgroup's cap, or ulimit -v and -d"
        raise ConfigError(f"the agent needs {LEAST_LIMIT >> 20} MiB and may take {limit >> 20} MiB: raise {cure}")
    shares = MemoryShares.of(limit, budget)
    if budget and shares.budget < budget:
        _log.warning("memory_budget_mb is cut to %d, to fit the limit of %d MiB", shares.budget >> 20, limit >> 20)
    return shares


def _settings(arguments: argparse.Namespace) -> Settings:
    config = read_config(arguments.config) if arguments.config else AgentConfig()
    listen = arguments.listen if arguments.listen is not None else config.listen or "127.0.0.1"
    try:
        host, port = parse_address(listen, DEFAULT_PORT)
    except ValueError as error:
        raise ConfigError(f"--listen: {error}") from None
    if not (is_loopback(host) or config.keys or arguments.insecure):
        raise ConfigError(
            f"{host} is not a loopback address, so the agent needs keys: "
            "give --config a file from `edge-master keys`, or --insecure to serve anyone who can reach it"
        )
    threads = arguments.threads or config.threads or usable_cores()
    return Settings(
        ip=_resolve(host),
        port=port,
        state_dir=arguments.state_dir or config.state_dir or _default_state_dir(port),
        threads=threads,
        memory=_memory(arguments.memory_limit or config.memory_limit, config.memory_budget, threads),
        store_bytes=config.store_bytes or limits.STORE_BYTES,
        keys=config.keys,
        gateways=config.gateways,
    )


def _resolve(host: str) -> str:
    if host == "localhost":
        return "127.0.0.1"
    if parse_ip(host):
        return host
    try:
        return str(min(socket.getaddrinfo(host, None, type=socket.SOCK_STREAM))[4][0])  # IPv4 first
    except OSError:
        raise ConfigError(f"cannot find the address of {host}: give --listen an IP address, such as 0.0.0.0") from None


def _default_state_dir(port: int) -> Path:
    """Return a state folder named after the port, so that several agents can share a machine."""
    try:
        base = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    except RuntimeError:
        raise ConfigError("this user has no home folder: give --state-dir") from None
    return base / "fcdcc" / f"agent-{port}"
