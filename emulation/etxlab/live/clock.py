"""A run's time, and the work that is due in it."""

import heapq
import itertools
import threading
import time
from collections.abc import Callable


class Cancelled(Exception):
    """Another thread has asked this run to end."""


class Clock:
    def __init__(self, cancel: threading.Event) -> None:
        self.worst_lag_s = 0.0
        self._cancel = cancel
        self._due: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        self.reset()

    def reset(self) -> None:
        self._zero_s = time.monotonic()

    @property
    def now_s(self) -> float:
        return time.monotonic() - self._zero_s

    @property
    def wall_zero_s(self) -> float:
        """The run's time 0 by the wall clock, which is what the kernel stamps packets with."""
        return time.time() - self.now_s

    def forget_lag(self) -> None:
        self.worst_lag_s = 0.0

    def at(self, at_s: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._due, (at_s, next(self._order), action))

    def every(
        self, interval_s: float, action: Callable[[], object], start_s: float, stop_s: float
    ) -> None:
        """Turns that a busy machine has missed are skipped, not made up for."""

        def turn() -> None:
            action()
            if (next_s := self.now_s + interval_s) < stop_s:
                self.at(next_s, turn)

        self.at(start_s, turn)

    def run_until(self, until_s: float) -> None:
        while self._due and self._due[0][0] <= until_s:
            self._sleep_until(self._due[0][0])
            at_s, _, action = heapq.heappop(self._due)
            self.worst_lag_s = max(self.worst_lag_s, self.now_s - at_s)
            action()
        self._sleep_until(until_s)

    def pause(self, seconds: float) -> None:
        """Wait without doing what is due."""
        if self._cancel.wait(seconds):
            raise Cancelled

    def _sleep_until(self, at_s: float) -> None:
        self.pause(max(0.0, at_s - self.now_s))
