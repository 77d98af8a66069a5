"""A neighbour's last ten probes, and its count of this node's (the paper's §II.A and §III.A)."""

from collections import deque

from etxd.protocol.addresses import Address
from etxd.protocol.numbers import PROBE_WINDOW

JITTER = 0.1  # the paper: the period varies by up to ±10%
PAPER_CODE_IDS = 12  # the paper's ns-3 model wraps its probe IDs here
EARLY_PROBES = 8  # how far ahead of the clock a neighbour's IDs may run, by probes sent early
CALM_STRETCH = 2  # of the interval, while no link comes or goes
PATIENCE_PROBES = 11.5  # over a pause of ten


def patience_s(interval_s: float) -> float:
    """How long a probe's word holds. A calm node's holds no longer than its usual one's."""
    return PATIENCE_PROBES * max(interval_s / CALM_STRETCH, min(interval_s, 1))


class Window:
    def __init__(self, now: float) -> None:
        self.interval_s = 1.0  # the neighbour's
        self.probed_at = now
        self.slots: deque[int] = deque(maxlen=PROBE_WINDOW)  # 1 for each probe heard, else 0
        self.reported = 0  # the neighbour's count of our probes
        self.counts: dict[Address, int] = {}  # all that its last probe listed
        self.id_jumps = 0  # in a row; many mean that two nodes share the address
        self.last_id: int | None = None
        self._wide_ids = False

    def record(self, now: float, probe_id: int) -> int:
        """Return how many probes the neighbour has sent since the last one heard."""
        steps = self._steps_to(probe_id, now)
        if steps:
            self.slots.extend([0] * min(steps - 1, PROBE_WINDOW) + [1])
            self.last_id, self.probed_at = probe_id, now
            self._wide_ids |= probe_id >= PAPER_CODE_IDS
        return steps

    def overdue(self, now: float) -> int:
        """How many more probes should have come by now."""
        return int((now - self.probed_at) / (self.interval_s * (1 + JITTER)) - 0.2)

    def recent(self, now: float) -> list[int]:
        return [*self.slots, *[0] * min(self.overdue(now), PROBE_WINDOW)][-PROBE_WINDOW:]

    def _steps_to(self, probe_id: int, now: float) -> int:
        """0 for a stray copy."""
        if self.last_id is None:
            return 1
        elapsed = (now - self.probed_at) / self.interval_s
        steps = (probe_id - self.last_id) % 256
        if not self._wide_ids and probe_id <= self.last_id and elapsed > 0.5:
            steps = (probe_id - self.last_id - 1) % PAPER_CODE_IDS + 1
        if 0 < steps <= elapsed / (1 - JITTER) + EARLY_PROBES:
            self.id_jumps = 0
            return steps
        if (self.last_id - probe_id) % 256 < EARLY_PROBES and elapsed < 2:
            return 0
        self.id_jumps += 1
        return max(round(elapsed), 1)
