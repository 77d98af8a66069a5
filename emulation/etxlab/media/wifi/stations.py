"""Our end of `driver.py`: the stations, and their links as a run changes them."""

import json
import math
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from etxd.config.paths import control_socket_in
from etxd.errors import UserError
from etxlab.live.namespace import last_line, locate
from etxlab.live.network import INTERFACE, Network
from etxlab.live.routing import control_socket
from etxlab.media.wifi.installation import INSTRUCTIONS, PATH
from etxlab.scenarios.model import MESH_PREFIX, Link, Scenario

DRIVER = Path(__file__).with_name("driver.py")
LOG_FILE = "mininet-wifi.log"
MAX_STATIONS = 100  # Mininet-WiFi numbers its radios with two digits
# Mininet-WiFi names radios after its process ID, and all namespaces share those names. So its ID
# in its own namespace is made to follow ours, which no other run has.
_LAUNCH = """\
mount -t sysfs sysfs /sys && mount -t debugfs debugfs /sys/kernel/debug || exit
mount -t tmpfs etxlab /run && cd /run || exit
echo "$0" > /proc/sys/kernel/ns_last_pid
"$@"
exit"""


def station_names(scenario: Scenario) -> list[str]:
    """Names that are safe in Mininet's shell commands: the scenario's own where they all are."""
    names = [f"sta{node.name}" if node.name.isdigit() else node.name for node in scenario.nodes]
    plain = all(re.fullmatch(r"[A-Z][A-Za-z0-9]{0,9}|[a-z]{1,6}[0-9]{1,4}", name) for name in names)
    if plain and len(set(names)) == len(names):
        return names
    return [f"sta{index + 1}" for index in range(len(names))]


class Stations:
    def __init__(
        self, python: str, scenario: Scenario, links: Sequence[Link], out: Path | None
    ) -> None:
        if len(scenario.nodes) > MAX_STATIONS:
            raise UserError(f"Mininet-WiFi takes {MAX_STATIONS} stations at most; use --medium ns3")
        self.warnings: set[str] = set()
        self._index = {node.name: index for index, node in enumerate(scenario.nodes)}
        self._names = station_names(scenario)
        with ExitStack() as self._stack:
            folder = out or Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
            self._log = folder / LOG_FILE
            self._launch(python)
            pids = self._ask(self._plan(scenario, links))
            self._stack = self._stack.pop_all()
        proc = f"/proc/{self._process.pid}/root/proc"
        #: The path of each node's network namespace.
        self.namespaces = {name: f"{proc}/{pids[i]}/ns/net" for name, i in self._index.items()}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def change(self, link: Link) -> None:
        there, back = link.loss
        if there != back:
            self.warnings.add(
                "wmediumd changes a link both ways at once, so an event with two losses was "
                "given the one loss that has the same ETX"
            )
        loss = 1 - math.sqrt((1 - there) * (1 - back))
        self._ask({"loss": [self._index[link.a], self._index[link.b], loss]})

    def prompt(self, network: Network) -> None:
        """Give the terminal to Mininet-WiFi's command line, until the user leaves it."""
        print(f"Try `{self._names[0]} etxd routes`. Ctrl-D ends the run.", file=sys.stderr)
        root = network.sandbox.directory
        sockets = {}
        for node in network.nodes.values():
            sought = control_socket_in(os.fstat(node.net_fd).st_ino)
            sockets[str(sought)] = str(control_socket(node).relative_to(root))
        self._ask({"prompt": sockets})
        socket.send_fds(self._channel, [b"."], [network.sandbox.hold(str(root)), 0, 2, 2])
        # At the prompt, Ctrl-C is for the command that runs there.
        previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self._answer()
        finally:
            signal.signal(signal.SIGINT, previous)

    def _launch(self, python: str) -> None:
        self._channel, theirs = socket.socketpair()
        self._stack.enter_context(self._channel)
        self._lines = self._stack.enter_context(self._channel.makefile("rb"))
        unshare = [locate("unshare"), "--net", "--pid", "--mount-proc", "--fork", "--kill-child"]
        driver = [python, str(DRIVER), str(theirs.fileno())]
        path = os.pathsep.join([PATH, str(Path(sys.executable).parent)])
        with theirs, self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [*unshare, "bash", "-c", _LAUNCH, str(os.getpid()), *driver],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[theirs.fileno()],
                env={**os.environ, "PATH": path, "TMPDIR": "/run", "MPLBACKEND": "agg"},
            )
        self._stack.callback(self._process.wait)
        self._stack.callback(self._process.kill)

    def _plan(self, scenario: Scenario, links: Sequence[Link]) -> dict[str, Any]:
        addresses = [f"{a}/{MESH_PREFIX.prefixlen}" for a in scenario.addresses.values()]
        losses = []
        for link in links:
            a, b = self._index[link.a], self._index[link.b]
            losses += [(a, b, link.loss[0]), (b, a, link.loss[1])]
        stations = [{"name": n, "ip": ip} for n, ip in zip(self._names, addresses, strict=True)]
        return {"interface": INTERFACE, "stations": stations, "losses": losses}

    def _ask(self, request: dict[str, Any]) -> Any:
        try:
            self._channel.sendall(json.dumps(request).encode() + b"\n")
        except ConnectionError:
            raise self._failure() from None
        return self._answer()

    def _answer(self) -> Any:
        try:
            return json.loads(self._lines.readline())
        except (ConnectionError, ValueError):
            raise self._failure() from None

    def _failure(self) -> UserError:
        self._process.wait()
        reason = last_line(self._log.read_text(errors="replace"))
        return UserError(
            f"Mininet-WiFi stopped: {reason}; --out keeps all that it said in {LOG_FILE}, "
            f"and {INSTRUCTIONS} tells how to install it"
        )
