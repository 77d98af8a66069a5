"""Starting, stopping and watching the routing program on each node."""

import os
import re
import shutil
import signal
import subprocess
import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from etxd.errors import UserError
from etxlab.live.clock import Clock
from etxlab.live.namespace import last_line
from etxlab.live.network import INTERFACE, Node
from etxlab.live.routing import STATE_DIRECTORY, Routing

START_TIMEOUT_S = 300.0  # generous: the wifi medium's machine is emulated
START_POLL_S = 0.02
EXIT_TIMEOUT_S = 10.0
CORES = len(os.sched_getaffinity(0))
# Shared by all networks: a crowd of interpreters starting at once would starve running daemons.
_starting = threading.BoundedSemaphore(CORES)
RUNNING_NICENESS = -10  # a real node has a processor to itself
_DROP_ALL = """
table inet etxlab_off {
    chain prerouting { type filter hook prerouting priority 0; policy drop; }
}
"""


@dataclass(frozen=True)
class Usage:
    """What a process takes, with its children."""

    cpu_s: float
    resident_bytes: int
    descriptors: int


class Daemon:
    def __init__(
        self, node: Node, routing: Routing, settings: Mapping[str, Any], logs: Path | None
    ) -> None:
        self.node = node
        self.log = (logs or node.directory) / f"{quote(node.name, safe='')}.log"
        self.process: subprocess.Popen[bytes] | None = None
        self._routing = routing
        self._argv = routing.prepare(node, settings)
        self._address = f"{node.address}/{routing.prefix_length} broadcast + dev {INTERFACE}"
        self._powered = True
        self._ipv6 = bool(settings.get("ipv6"))
        self._isolated = False
        self._has_networks = bool(settings.get("announce"))
        self.log.write_bytes(b"")
        (node.directory / STATE_DIRECTORY).mkdir()
        node.ip("link set lo up", f"link set {INTERFACE} up", f"address replace {self._address}")

    def start(self) -> None:
        if self.process:
            return
        if not self._powered:
            self.node.ip(f"link set {INTERFACE} up", f"address replace {self._address}")
            self._isolate(False)
            self._powered = True
        with self.log.open("ab") as log:
            self.process = self.node.spawn(self._argv, stdout=log, stderr=log)

    def start_in_turn(self, clock: Clock) -> None:
        """Start when a core is free, and return once the program runs."""
        with _starting:
            clock.pause(0)
            self.start()
            deadline_s = clock.now_s + START_TIMEOUT_S
            while not self._routing.is_ready(self.node):
                if failure := self.failure():
                    raise UserError(failure)
                if clock.now_s > deadline_s:
                    raise UserError(f"{self._title} did not start in {START_TIMEOUT_S:.0f} s")
                clock.pause(START_POLL_S)
        if self.process:
            _put_first(self.process.pid)

    def power_off(self) -> None:
        """No goodbye and no clean-up. Taking the address away takes the routes with it."""
        process, self.process = self.process, None
        if process:
            process.kill()
            process.wait()
        self.node.run("ip", "-4", "address", "flush", "dev", INTERFACE)
        self._isolate(self._ipv6 or self._has_networks)
        self._powered = False

    def restart_cleanly(self) -> None:
        process, self.process = self.process, None
        if process:
            process.terminate()
            process.send_signal(signal.SIGCONT)  # it may have been paused
            with suppress(subprocess.TimeoutExpired):
                process.wait(EXIT_TIMEOUT_S)
            process.kill()
            self.start()

    def reconfigure(self, settings: Mapping[str, Any]) -> None:
        self._has_networks = True
        if (told_by := self._routing.reconfigure(self.node, settings)) and self.process:
            self.process.send_signal(told_by)

    def forget_state(self) -> None:
        state = self.node.directory / STATE_DIRECTORY
        shutil.rmtree(state)
        state.mkdir()

    def failure(self) -> str | None:
        """Why the program has ended, if it has without being told to."""
        process = self.process
        if process is None or process.poll() is None or self.process is not process:
            return None
        reason = last_line(self.log.read_text(errors="replace"))
        return f"{self._title} ended with status {process.returncode}: {reason}"

    def refused_cost(self) -> str | None:
        """Why etxd first refused a cost from the user's own metric, if it has."""
        found = re.search(r"link_cost (raised|returned) .*", self.log.read_text(errors="replace"))
        return found[0] if found else None

    def usage(self) -> Usage | None:
        process = self.process
        return _usage(process.pid) if process and process.poll() is None else None

    def _isolate(self, isolated: bool) -> None:
        """Without its address, a kernel would still pass IPv6 on, and deliver to its LANs."""
        if isolated != self._isolated:
            self._isolated = isolated
            self.node.nft(_DROP_ALL if isolated else "delete table inet etxlab_off")
            if self._ipv6:
                self.node.sysctl({f"ipv6/conf/{INTERFACE}/disable_ipv6": int(isolated)})

    @property
    def _title(self) -> str:
        return f"{self._routing.name} on node {self.node.name}"


def _put_first(pid: int) -> None:
    """Let a daemon run ahead of the machine's other work, where the kernel allows it."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, RUNNING_NICENESS)
        # With automatic grouping, only this counts between one session and another.
        Path(f"/proc/{pid}/autogroup").write_text(str(RUNNING_NICENESS))


def _usage(pid: int) -> Usage | None:
    process = Path("/proc", str(pid))
    try:
        fields = (process / "stat").read_text().rpartition(")")[2].split()
        pages = int((process / "statm").read_text().split()[1])
        descriptors = sum(1 for _ in (process / "fd").iterdir())
        pids = " ".join(path.read_text() for path in process.glob("task/*/children")).split()
    except OSError:
        return None
    children = [usage for child in pids if (usage := _usage(int(child)))]
    ticks = sum(map(int, fields[11:15]))  # user and system, its own and its ended children's
    return Usage(
        ticks / os.sysconf("SC_CLK_TCK") + sum(child.cpu_s for child in children),
        pages * os.sysconf("SC_PAGE_SIZE") + sum(child.resident_bytes for child in children),
        descriptors + sum(child.descriptors for child in children),
    )
