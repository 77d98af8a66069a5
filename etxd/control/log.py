"""The log: levels that journald understands, and a limit on lines that repeat."""

import logging
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

from etxd.tables import printable

BURST_LINES = 20
REFILL_S = 30.0  # after the burst, a topic gets one line in this time
MAX_TOPICS = 256
_SYSLOG_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


@dataclass(slots=True)
class _Allowance:
    lines: float
    checked_at: float
    left_out: int = 0


class RepeatLimit(logging.Filter):
    """A token bucket for each topic. Debug lines were asked for, so they all pass.

    A record's topic is its template, unless `extra` gives a `topic`, and perhaps a `burst`.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._topics: dict[object, _Allowance] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno <= logging.DEBUG:
            return True
        now, burst = self._clock(), getattr(record, "burst", BURST_LINES)
        topic = getattr(record, "topic", record.msg)
        if topic not in self._topics and len(self._topics) >= MAX_TOPICS:
            topic = None  # all further topics share one allowance
        allowance = self._topics.setdefault(topic, _Allowance(burst, now))
        allowance.lines = min(burst, allowance.lines + (now - allowance.checked_at) / REFILL_S)
        allowance.checked_at = now
        if allowance.lines < 1:
            allowance.left_out += 1
            return False
        allowance.lines -= 1
        record.left_out, allowance.left_out = allowance.left_out, 0
        return True


class LineFormat(logging.Formatter):
    """The journal adds the time itself, and takes the level from a prefix: sd-daemon(3)."""

    def __init__(self, journal: bool) -> None:
        super().__init__()
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        lines = [printable(record.getMessage())]
        if left_out := getattr(record, "left_out", 0):
            lines[0] += f" ({left_out} more like this were not logged)"
        if record.exc_info:
            lines += self.formatException(record.exc_info).splitlines()
        if self._journal:
            prefix = f"<{_SYSLOG_PRIORITIES.get(record.levelno, 2)}>"
        else:
            clock = self.formatTime(record, "%Y-%m-%d %H:%M:%S")
            prefix = f"{clock}.{int(record.msecs):03} {record.levelname.lower()}: "
        return "\n".join(prefix + line for line in lines)


def stderr_is_journal() -> bool:
    """systemd names the journal's stream by device and inode, since children inherit the name."""
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def set_up_logging(level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(LineFormat(stderr_is_journal()))
    handler.addFilter(RepeatLimit())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.raiseExceptions = False  # a full disk or a closed pipe is no reason to stop routing
    set_level(level)


def set_level(level: str) -> None:
    logging.getLogger("etxd").setLevel(level.upper())
