"""Too little processor time for a heat's daemons, while the lab itself keeps its schedule."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from etxlab.live.namespace import Namespace, Sandbox
from etxlab.live.session import Session

# Beside a busy process of niceness 0, Linux gives one of niceness 19 at most 1.4% of a core.
STARVED_NICENESS = 19
BUSY_LIMIT_S = 1200


@contextlib.contextmanager
def busy_core() -> Iterator[None]:
    """One process that never sleeps. It ends with its sandbox, however the lab ends."""
    with contextlib.closing(Sandbox()) as sandbox:
        loop = ["timeout", str(BUSY_LIMIT_S), "sh", "-c", "while :; do :; done"]
        _confine(Namespace(sandbox, "load").spawn(["taskset", "-c", str(_core()), *loop]).pid, 0)
        yield


def starve(session: Session) -> None:
    """Put every daemon on the busy core, behind the process that keeps it busy."""
    for daemon in session.daemons.values():
        if daemon.process:
            _confine(daemon.process.pid, STARVED_NICENESS)


def _core() -> int:
    return max(os.sched_getaffinity(0))


def _confine(pid: int, niceness: int) -> None:
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread.name), {_core()})
            os.setpriority(os.PRIO_PROCESS, int(thread.name), niceness)
    with contextlib.suppress(FileNotFoundError):  # a kernel without automatic grouping
        Path(f"/proc/{pid}/autogroup").write_text(str(niceness))
