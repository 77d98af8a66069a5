"""Virtual time, on SimPy."""

from collections.abc import Callable
from typing import Any

import simpy


class Clock:
    """Plain callbacks rather than SimPy processes, which cost several times as much an event."""

    def __init__(self) -> None:
        self.now = 0.0
        self.events = 0
        self._env = simpy.Environment()

    def after(self, delay_s: float, function: Callable[..., object], *args: Any) -> None:
        self.at(self.now + delay_s, function, *args)

    def at(self, at_s: float, function: Callable[..., object], *args: Any) -> None:
        """The function finds `now` at `at_s` or later, whatever SimPy's sums round to."""
        delay_s = at_s - self._env.now
        timeout = self._env.timeout(delay_s if delay_s > 0 else 0.0, (at_s, function, args))
        timeout.callbacks.append(self._call)

    def next_event_s(self) -> float:
        """Infinity when nothing is scheduled."""
        return self._env.peek()

    def step(self) -> None:
        self._env.step()

    def run_until(self, until_s: float) -> None:
        peek, step = self._env.peek, self._env.step
        while peek() <= until_s:
            step()
        self.now = max(self.now, until_s)

    def _call(self, event: simpy.Event) -> None:
        call: Any = event.value
        at_s, function, args = call
        if at_s > self.now:
            self.now = at_s
        self.events += 1
        function(*args)
