"""The measurement of one link from its probes (the paper's §II.A and §III.A)."""

from collections import deque

from etxd.protocol.addresses import Address
from etxd.protocol.link.delivery import HISTORY, Delivery
from etxd.protocol.numbers import PROBE_WINDOW, link_etx, tries_needed

JITTER = 0.1  # the paper: the period varies by up to ±10%
PAPER_CODE_IDS = 12  # the paper's ns-3 model wraps its probe IDs here
EARLY_PROBES = 8  # how far ahead of the clock a neighbour's IDs may run, by probes sent early
SILENCE_RISK = 1e-5  # of taking a run of ordinary losses for a break
MOST_SILENT_PROBES = 30
RECENT_PROBES, RECENT_PRIOR = 4, 0.5
CLEAR_LINKS = 2  # of a neighbour's, on which it has lost no probe
DOUBT = 0.85  # a measured ratio may flatter the link by this much


class LinkMeasure:
    def __init__(self, now: float) -> None:
        self.interval_s = 1.0  # the neighbour's
        self.probed_at = now
        self.window: deque[int] = deque(maxlen=PROBE_WINDOW)  # 1 for each probe heard, else 0
        self.reported = 0  # the neighbour's count of our probes
        self.unheard = 0  # our probes in a row that its count shows to be lost
        self.counts: dict[Address, int] = {}  # all that its last probe listed
        self.reverse = Delivery()
        self.forward = Delivery()
        self.silence_limit = MOST_SILENT_PROBES
        self.id_jumps = 0  # in a row; many mean that two nodes share the address
        self.stopped = False  # it said goodbye, and has sent no probe since
        self._last_id: int | None = None
        self._fresh = 0  # how much of the window follows the last clear change
        self._wide_ids = False
        self._overdue = 0  # probes counted as lost since the last one heard
        self._passed_over = False  # the last probe that came was not read
        self._unreported = 0
        self._unreported_limit = 0

    def record_probe(self, now: float, probe_id: int, reported: int) -> None:
        if self._passed_over:  # the losses before it are unknown, so it would flatter the link
            self.pass_over(now)
            self._last_id, self._passed_over = probe_id, False
            return
        steps = self._steps_to(probe_id, now)
        if steps == 0:
            return
        lost = steps - 1 - self._overdue
        for _ in range(min(lost, HISTORY)):
            self._record_slot(0)
        self._retract(-lost)  # its daemon may have stood still
        self._record_slot(1)
        self._last_id, self._overdue, self.probed_at = probe_id, 0, now
        self.stopped = False
        self._wide_ids |= probe_id >= PAPER_CODE_IDS
        self.silence_limit = _silence_limit(self.reverse.ratio)
        self._record_report(min(reported, PROBE_WINDOW), min(steps, PROBE_WINDOW))

    def record_silence(self, now: float) -> bool:
        """Count the probes that should have come by now. False if none is missing."""
        if self.stopped:  # it sends none, and the next one's ID will show any that were lost
            return False
        due = int((now - self.probed_at) / (self.interval_s * (1 + JITTER)) - 0.2)
        while self._overdue < min(due, HISTORY):
            self._overdue += 1
            self._record_slot(0)
        return due > 0

    def skip(self, seconds: float) -> None:
        """Probes missed in that time say nothing of the link."""
        self.probed_at, self._last_id = self.probed_at + seconds, None

    def pass_over(self, arrived_at: float) -> None:
        """A probe came but was not read: neither it nor the gap before it is counted."""
        self._retract(self._overdue)
        self.probed_at, self._overdue = max(self.probed_at, arrived_at), 0
        self._passed_over = True

    def restore(
        self, interval_s: float, reported: int, window: list[int], history: list[tuple[float, int]]
    ) -> None:
        """`history`: each direction's ratio, and the probes that it rests on."""
        self.interval_s, self.reported = float(interval_s), int(reported)
        self.window.extend(map(int, window))
        for direction, (ratio, size) in zip((self.forward, self.reverse), history, strict=True):
            direction.restart(float(ratio), min(size, HISTORY))
        self._fresh, self.silence_limit = len(self.window), _silence_limit(self.reverse.ratio)

    @property
    def is_new(self) -> bool:
        return sum(self.window) < 2

    def count(self, *, scaled: bool) -> int:
        """What to tell the neighbour: its probes heard, out of ten."""
        if not scaled or not self.window:
            return sum(self.window)
        # A link that has clearly healed is as good as new.
        fresh = list(self.window)[-self._fresh :]
        return round(PROBE_WINDOW * sum(fresh) / len(fresh))

    def ratios(self, *, smoothed: bool) -> tuple[float, float]:
        """Delivery forward, then in reverse."""
        if smoothed:
            return self.forward.ratio if self.hears_us else 0.0, self.reverse.ratio
        return self.reported / PROBE_WINDOW, sum(self.window) / PROBE_WINDOW

    def etx(self, *, smoothed: bool) -> int:
        if smoothed and self.hears_us:
            return link_etx(self.forward.cautious_ratio, self.reverse.cautious_ratio)
        return link_etx(*self.ratios(smoothed=smoothed))

    def recent_etx(self, now: float) -> int:
        """From the last few probes, those overdue too. A change seldom spares one direction."""
        overdue = int((now - self.probed_at) / (self.interval_s * (1 + JITTER)))
        slots = [*self.window, *[0] * min(overdue - self._overdue, RECENT_PROBES)][-RECENT_PROBES:]
        ratio = (sum(slots) + RECENT_PRIOR) / (len(slots) + RECENT_PRIOR)
        return link_etx(ratio, ratio)

    @property
    def hears_us(self) -> bool:
        """On a poor link a whole window can be lost by chance, so one zero is not enough."""
        return self.reported > 0 or PROBE_WINDOW - 1 + self._unreported < self._unreported_limit

    @property
    def is_spared_collisions(self) -> bool:
        """At the neighbour, where they would spoil other nodes' probes too."""
        clear = sum(count >= PROBE_WINDOW for count in self.counts.values())
        return clear >= min(CLEAR_LINKS, len(self.counts) - 1)

    def _retract(self, probes: int) -> None:
        """The last few were counted as lost too soon."""
        if probes > 0:
            self.window = deque(list(self.window)[:-probes], maxlen=PROBE_WINDOW)
            self.reverse.retract(probes)

    def _record_slot(self, heard: int) -> None:
        self.window.append(heard)
        self._fresh += 1
        self.reverse.add(heard, self.count(scaled=True))
        self._fresh = min(self.reverse.size, PROBE_WINDOW)

    def _record_report(self, count: int, probes: int) -> None:
        if count or self._unreported_limit:  # until it first hears us there is nothing to measure
            self.forward.add(count / PROBE_WINDOW, count, probes=probes, span=PROBE_WINDOW)
        if count and count >= self.reported:  # a falling count may be a link that has died
            self._unreported_limit = _silence_limit(self.forward.ratio)
        self._unreported = 0 if count else self._unreported + probes
        self.unheard = self.unheard + 1 if count < self.reported or not count else 0
        self.reported = count

    def _steps_to(self, probe_id: int, now: float) -> int:
        """How many probes the neighbour has sent since the last one heard; 0 for a stray copy."""
        if self._last_id is None:
            return 1
        elapsed = (now - self.probed_at) / self.interval_s
        steps = (probe_id - self._last_id) % 256
        if not self._wide_ids and probe_id <= self._last_id and elapsed > 0.5:
            steps = (probe_id - self._last_id - 1) % PAPER_CODE_IDS + 1
        if 0 < steps <= elapsed / (1 - JITTER) + EARLY_PROBES:
            self.id_jumps = 0
            return steps
        if (self._last_id - probe_id) % 256 < EARLY_PROBES and elapsed < 2:
            return 0
        self.id_jumps += 1
        return max(round(elapsed), 1)


def _silence_limit(ratio: float) -> int:
    return tries_needed(DOUBT * ratio, SILENCE_RISK, MOST_SILENT_PROBES)
