"""Finding the networks that are up, and opening a shell in one of their nodes.

A network describes itself in its own private /run, so there is never a stale entry to clear.
"""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from etxd.config.textfile import suggest
from etxd.errors import UserError
from etxlab.live.namespace import INIT_NAME, locate, require
from etxlab.live.network import Network
from etxlab.live.routing import control_socket

DESCRIPTION_FILE = "network.json"


@dataclass(frozen=True)
class RunningNode:
    address: str
    control: str  # its etxd's socket, as seen from outside
    enter: list[str]  # nsenter's arguments


@dataclass(frozen=True)
class RunningNetwork:
    pid: int  # of the etxlab that made it
    scenario: str
    nodes: dict[str, RunningNode]


def describe(network: Network, scenario_name: str) -> RunningNetwork:
    held = f"/proc/{os.getpid()}/fd"
    nodes = {
        node.name: RunningNode(
            node.address,
            str(control_socket(node)),
            [
                f"--net={held}/{node.net_fd}",
                f"--mount={held}/{node.mount_fd}",
                f"--pid={held}/{network.sandbox.pid_fd}",
            ],
        )
        for node in network.nodes.values()
    }
    return RunningNetwork(os.getpid(), scenario_name, nodes)


def publish(network: Network, scenario_name: str) -> None:
    text = json.dumps(asdict(describe(network, scenario_name)))
    (network.sandbox.directory / DESCRIPTION_FILE).write_text(text)


def running() -> list[RunningNetwork]:
    """Every network that is up. Only root's are believed: anyone can name a process."""
    found: dict[str, RunningNetwork] = {}
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, ValueError):
            named = (process / "cmdline").read_bytes().endswith(f"\0{INIT_NAME}\0".encode())
            if named and _is_roots(process):
                text = (process / "root/run" / DESCRIPTION_FILE).read_text()
                document = json.loads(text)
                nodes = {name: RunningNode(**node) for name, node in document["nodes"].items()}
                found[text] = RunningNetwork(document["pid"], document["scenario"], nodes)
    return list(found.values())


def open_shell(network: RunningNetwork, name: str, command: Sequence[str] = ()) -> int:
    """Run a command in a node, by default the user's shell, and return its exit status."""
    require("nsenter")
    if name not in network.nodes:
        raise UserError(f"{network.scenario} has no node {name!r}; {suggest(name, network.nodes)}")
    node = network.nodes[name]
    if not command:
        print(f"This is node {name}, {node.address}. Try `etxd routes`.", file=sys.stderr)
    program = from_here(command or [os.environ.get("SHELL", "/bin/sh")])
    argv = [locate("nsenter"), *node.enter, "--", *program]
    return subprocess.run(argv, env=node_environment(name), check=False).returncode


def node_environment(name: str) -> dict[str, str]:
    # sudo resets PATH, and `etxd` should be found all the same.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    return os.environ | {"PATH": path, "ETXLAB_NODE": name, "debian_chroot": f"node {name}"}


def from_here(argv: Sequence[str]) -> list[str]:
    """A command that runs in our directory. Only from inside is that in the node's own tree."""
    return ["sh", "-c", 'cd "$0" 2>/dev/null; exec "$@"', str(Path.cwd()), *argv]


def _is_roots(process: Path) -> bool:
    """By its real user ID: the owner of its /proc entry is easy to fake."""
    return "\nUid:\t0\t" in (process / "status").read_text(errors="replace")
