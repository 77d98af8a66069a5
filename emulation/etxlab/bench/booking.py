"""Spreads the busy parts of runs over time, since ns-3 must never wait for the processor."""

import threading
import time

from etxlab.live.daemons import CORES

BOOKABLE_SHARE = 0.55  # of the machine; the rest is for networks that start or warm up
STEP_S = 1.0


class Bookings:
    def __init__(self, cores: float = BOOKABLE_SHARE * CORES) -> None:
        self._cores = cores
        self._booked: list[tuple[float, float, float]] = []  # from, to, and how many cores
        self._lock = threading.Lock()

    def delay_s(self, in_s: float, span_s: float, cores: float) -> float:
        """Book work that would begin in `in_s`. The answer is how long to put it off."""
        with self._lock:
            from_s = wanted_s = time.monotonic() + in_s
            while (taken := self._most_taken(from_s, span_s)) and taken + cores > self._cores:
                from_s += STEP_S
            self._booked.append((from_s, from_s + span_s, cores))
        return from_s - wanted_s

    def _most_taken(self, from_s: float, span_s: float) -> float:
        starts = (start for start, _, _ in self._booked if from_s < start < from_s + span_s)
        return max(sum(n for a, b, n in self._booked if a <= at < b) for at in (from_s, *starts))


MACHINE = Bookings()
