"""The routing program that runs on every node."""

import json
import signal
import subprocess
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from string import Template
from typing import Any

from etxd.linux.links.station_file import SUFFIX
from etxlab.live.namespace import locate
from etxlab.live.network import INTERFACE, Node, link_local_of
from etxlab.routers import FROZEN, RouterFile
from etxlab.routers.frozen import frozen_routes
from etxlab.scenarios.model import MESH_PREFIX, IpNetwork, Scenario

# Each node has a /run of its own, so these are the same everywhere and never collide.
CONTROL_SOCKET = "etxd/etxd.sock"
STATIONS_FILE = f"etxd/{INTERFACE}{SUFFIX}"  # where a medium plays the driver
STATE_DIRECTORY = "state"
ETXD = (sys.executable, "-m", "etxd")
VERSION_TIMEOUT_S = 10
ROUTER_SYSCTLS = {
    "ipv4/ip_forward": 1,
    **{
        f"ipv4/conf/{scope}/{key}": 0
        for scope in ("all", INTERFACE)
        for key in ("rp_filter", "send_redirects", "accept_redirects")
    },
}
NO_IPV6 = {f"ipv6/conf/{INTERFACE}/disable_ipv6": 1}  # keeps captures to the point
# A daemon that talks over link-local IPv6 is spared the wait for that address, and is not charged
# for router solicitations, which it does not need.
_LINK_LOCAL = {
    "ipv6/conf/all/accept_dad": 0,
    f"ipv6/conf/{INTERFACE}/disable_ipv6": 0,
    f"ipv6/conf/{INTERFACE}/accept_dad": 0,
    f"ipv6/conf/{INTERFACE}/router_solicitations": 0,
}


class Routing(ABC):
    name: str
    programs: tuple[str, ...] = ()
    prefix_length = MESH_PREFIX.prefixlen
    described_by: RouterFile | None = None

    def for_run(self, scenario: Scenario, seed: int) -> "Routing":
        return self

    @abstractmethod
    def prepare(self, node: Node, settings: Mapping[str, Any]) -> list[str]:
        """Set a node up for the program, and return the command that runs it."""

    def is_ready(self, node: Node) -> bool:
        """Whether the program has finished starting. Most take only milliseconds."""
        return True

    def reconfigure(self, node: Node, settings: Mapping[str, Any]) -> signal.Signals | None:
        """Its networks have changed. The answer is the signal that tells it, if it needs one."""
        return None

    def version(self) -> str | None:
        """Of a program other than etxd."""
        return None


class Etxd(Routing):
    """It gets a node as Linux makes it, and sets its own sysctls."""

    name = "etxd"

    def prepare(self, node: Node, settings: Mapping[str, Any]) -> list[str]:
        if not settings.get("ipv6"):
            node.sysctl(NO_IPV6)
        control_socket(node).parent.mkdir()
        self.reconfigure(node, settings)
        return [
            *(*ETXD, "run", INTERFACE, "--config", "/run/etxd.toml"),
            *("--control", f"/run/{CONTROL_SOCKET}", "--state-dir", f"/run/{STATE_DIRECTORY}"),
        ]

    def is_ready(self, node: Node) -> bool:
        return control_socket(node).exists()

    def reconfigure(self, node: Node, settings: Mapping[str, Any]) -> signal.Signals:
        lines = [f"{json.dumps(key)} = {_toml(value)}\n" for key, value in settings.items()]
        written = node.directory / "etxd.toml.new"  # a reload must not find half a file
        written.write_text("".join(lines), encoding="utf-8")
        written.replace(node.directory / "etxd.toml")
        return signal.SIGHUP


class OtherDaemon(Routing):
    """What a router file describes. It gets a node that forwards, and no settings."""

    def __init__(self, file: RouterFile) -> None:
        self.described_by = self._file = file
        self.name, self.prefix_length = file.name, file.prefix_length
        self.programs = (self._located(file.command)[0],)

    def prepare(self, node: Node, settings: Mapping[str, Any]) -> list[str]:
        file, ipv6 = self._file, settings.get("ipv6")
        node.sysctl(ROUTER_SYSCTLS | (_LINK_LOCAL if file.link_local or ipv6 else NO_IPV6))
        if ipv6:
            node.sysctl({"ipv6/conf/all/forwarding": 1})
        prefixes = settings.get("announce", ())
        networks = (Template(file.network).substitute(prefix=p) for p in prefixes)
        options = [Template(w).substitute(prefix=p) for p in prefixes for w in file.network_options]
        words = {
            "interface": INTERFACE,
            "address": node.address,
            "number": node.index + 1,
            "state": f"/run/{STATE_DIRECTORY}",
            "folder": file.folder,
            "networks": "\n".join(networks),
        }
        for name, text in file.files.items():
            (node.directory / name).write_text(Template(text).substitute(words), encoding="utf-8")
        arguments = (Template(word).substitute(words) for word in file.command[1:])
        return [*self.programs, *options, *arguments]

    def version(self) -> str | None:
        if not self._file.version_command:
            return None
        program, *arguments = self._located(self._file.version_command)
        try:
            done = subprocess.run(
                [locate(program), *arguments], capture_output=True, timeout=VERSION_TIMEOUT_S
            )
        except (OSError, subprocess.TimeoutExpired):
            return None
        said = (done.stdout + done.stderr).decode(errors="replace")
        return said.strip().partition("\n")[0] or None

    def _located(self, command: tuple[str, ...]) -> list[str]:
        """A program with a slash in its name is found from the file's folder."""
        folder = self._file.folder
        program, *arguments = (Template(word).safe_substitute(folder=folder) for word in command)
        return [str(Path(folder, program)) if "/" in program else program, *arguments]


class Frozen(Routing):
    """The kernel alone, with the routes that are truly best at the start."""

    name = FROZEN.name
    prefix_length = FROZEN.prefix_length
    described_by = FROZEN

    def __init__(self, routes: Mapping[str, list[str]] | None = None) -> None:
        self._routes = routes or {}

    def for_run(self, scenario: Scenario, seed: int) -> Routing:
        indexes = {node.name: index for index, node in enumerate(scenario.nodes)}

        def command(prefix: IpNetwork, hop: str) -> str:
            via = scenario.addresses[hop] if prefix.version == 4 else link_local_of(indexes[hop])
            return f"route replace {prefix} via {via} dev {INTERFACE} onlink\n"

        routes = frozen_routes(scenario, seed).items()
        return Frozen({name: [command(*route) for route in own.items()] for name, own in routes})

    def prepare(self, node: Node, settings: Mapping[str, Any]) -> list[str]:
        ipv6 = _LINK_LOCAL | {"ipv6/conf/all/forwarding": 1} if settings.get("ipv6") else NO_IPV6
        node.sysctl(ROUTER_SYSCTLS | ipv6)
        (node.directory / "routes").write_text("".join(self._routes[node.name]), encoding="utf-8")
        return ["sh", "-c", '"$0" -batch /run/routes && exec "$@"', locate("ip"), *FROZEN.command]


def routing_of(file: RouterFile | None) -> Routing:
    if file == FROZEN:
        return Frozen()
    return OtherDaemon(file) if file else Etxd()


def control_socket(node: Node) -> Path:
    """Where a program outside the network reaches a node's etxd."""
    return node.directory / CONTROL_SOCKET


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False, default=str)
