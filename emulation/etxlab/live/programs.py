"""A scenario's own programs, run in its nodes. Their output is kept."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from etxd.tables import printable
from etxlab.live import registry
from etxlab.live.namespace import last_line
from etxlab.live.network import Network
from etxlab.scenarios.model import ADDRESS_OF, Program

DIRECTORY = "programs"
EXIT_WAIT_S = 3.0  # between SIGTERM and SIGKILL
POLL_S = 0.02
TAIL_BYTES = 4096


class ProgramRun:
    def __init__(self, number: int, program: Program, network: Network, out: Path) -> None:
        self.program = program
        self._network, self._out = network, out
        self._stem = f"{DIRECTORY}/{number}-{quote(program.node, safe='')}"
        self._process: subprocess.Popen[bytes] | None = None
        self._stopped = False  # by the lab, so that its status is no failure

    def start(self) -> None:
        nodes, name = self._network.nodes, self.program.node
        command = ADDRESS_OF.sub(lambda match: nodes[match[1]].address, self.program.command)
        environment = registry.node_environment(name) | {"ETXLAB_OUT": str(self._out)}
        (self._out / DIRECTORY).mkdir(exist_ok=True)
        with self._file("out").open("wb") as output, self._file("err").open("wb") as errors:
            argv = registry.from_here(["sh", "-c", command])
            self._process = nodes[name].spawn(argv, stdout=output, stderr=errors, env=environment)

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        if self._process and self._process.poll() is None:
            self._stopped = True
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, how)

    def wait(self) -> None:
        """After `stop`. The shell ends at once, and its commands may still be writing reports."""
        if self._process is None:
            return
        with contextlib.suppress(ProcessLookupError):
            for _ in range(int(EXIT_WAIT_S / POLL_S)):
                self._process.poll()
                os.killpg(self._process.pid, 0)
                time.sleep(POLL_S)
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()

    def details(self) -> dict[str, object]:
        """`status` is null for a program that the lab stopped, or never started."""
        return {
            "node": self.program.node,
            "command": self.program.command,
            "status": self._status,
            "output": f"{self._stem}.out" if self._process else None,
        }

    def warnings(self) -> Iterator[str]:
        title = f"the program {self.program.command[:60]!r} on node {self.program.node}"
        if self._process is None:
            yield f"{title} did not run: the node was off"
        elif self._status:
            with self._file("err").open("rb") as errors:
                errors.seek(max(0, errors.seek(0, os.SEEK_END) - TAIL_BYTES))
                reason = last_line(errors.read().decode(errors="replace"))
            yield f"{title} ended with status {self._status}: {printable(reason)}"

    @property
    def _status(self) -> int | None:
        return self._process.poll() if self._process and not self._stopped else None

    def _file(self, ending: str) -> Path:
        return self._out / f"{self._stem}.{ending}"
