"""The daemon's clock, and the kernel's timestamps on it.

The clock counts from boot. Setting the date does not move it, and it runs on during a suspend, as
the neighbours' clocks do.
"""

import asyncio
import time
from collections.abc import Callable
from functools import partial

STEP_S = 0.01  # how far the two clocks may be read apart

since_boot = partial(time.clock_gettime, time.CLOCK_BOOTTIME)
_wall_clock = partial(time.clock_gettime, time.CLOCK_REALTIME)


class BootClockLoop(asyncio.SelectorEventLoop):
    def time(self) -> float:
        return since_boot()


class Arrivals:
    """Says when one socket's datagrams arrived. The kernel stamps them by the wall clock.

    If the date was set since the socket was last empty, a stamp may be by the old date or the new.
    Of the readings that are possible, the earliest counts: too old a message is only dropped.
    """

    def __init__(
        self, now: Callable[[], float] = since_boot, wall: Callable[[], float] = _wall_clock
    ) -> None:
        self._now, self._wall = now, wall
        self.start_reading()
        self.found_empty()

    def start_reading(self) -> None:
        while True:
            self._read_at = self._now()
            self._offset = self._wall() - self._read_at
            if self._now() - self._read_at < STEP_S / 2:  # or this process stalled in between
                return

    def found_empty(self) -> None:
        self._empty_at, self._offset_when_empty = self._read_at, self._offset

    def time_of(self, stamp: float) -> float:
        readings = (stamp - self._offset, stamp - self._offset_when_empty)
        earliest, latest = self._empty_at - STEP_S, self._now() + STEP_S
        possible = [at for at in readings if earliest <= at <= latest]
        return min(possible, default=self._empty_at)  # none fits if the date was set twice
