"""Spreads runs over time, since ns-3 and the lab's senders must never wait for the processor."""

import threading
import time
from collections.abc import Iterable
from typing import NamedTuple

from etxlab.live.daemons import CORES

BOOKABLE_SHARE = 0.6  # of the machine; the rest is for bursts, and for daemons that start
STEP_S = 1.0


class Work(NamedTuple):
    from_s: float
    to_s: float
    cores: float


class Bookings:
    def __init__(self, cores: float = BOOKABLE_SHARE * CORES) -> None:
        self._cores = cores
        self._booked: list[Work] = []
        self._lock = threading.Lock()

    def delay_s(self, *stages: Work) -> float:
        """Book the stages of a run, timed from now. The answer is how long to put them off."""
        with self._lock:
            at_s = now = time.monotonic()
            while not all(map(self._fits, _shifted(stages, at_s))):
                at_s += STEP_S
            self._booked += _shifted(stages, at_s)
        return at_s - now

    def _fits(self, work: Work) -> bool:
        """Work that is too much for the machine gets it to itself."""
        others = [
            each for each in self._booked if work.from_s < each.to_s and each.from_s < work.to_s
        ]
        starts = (max(each.from_s, work.from_s) for each in others)
        taken = (sum(n for a, b, n in others if a <= at_s < b) for at_s in starts)
        return all(cores + work.cores <= self._cores for cores in taken)


def _shifted(stages: Iterable[Work], by_s: float) -> list[Work]:
    return [Work(from_s + by_s, to_s + by_s, cores) for from_s, to_s, cores in stages]


MACHINE = Bookings()
