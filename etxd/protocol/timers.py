"""Callbacks that wait for a time which the host supplies."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count


class Timer:
    __slots__ = ("callback", "due")

    def __init__(self, due: float, callback: Callable[[], object]) -> None:
        self.due = due
        self.callback: Callable[[], object] | None = callback

    @property
    def pending(self) -> bool:
        return self.callback is not None

    def cancel(self) -> None:
        self.callback = None


IDLE = Timer(0.0, lambda: None)  # stands for "no timer", so that fields need not be optional
IDLE.cancel()


class Timers:
    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Timer]] = []
        self._order = count()

    def at(self, due: float, callback: Callable[[], object]) -> Timer:
        timer = Timer(due, callback)
        heappush(self._heap, (due, next(self._order), timer))
        return timer

    def by(self, timer: Timer, due: float, callback: Callable[[], object]) -> Timer:
        """A timer that fires no later than `due`: this one if it does, or else a new one."""
        if timer.pending and timer.due <= due:
            return timer
        timer.cancel()
        return self.at(due, callback)

    def clear(self) -> None:
        self._heap.clear()

    def next_deadline(self) -> float | None:
        while self._heap and self._heap[0][2].callback is None:
            heappop(self._heap)
        return self._heap[0][0] if self._heap else None

    def run(self, now: float) -> None:
        while self._heap and self._heap[0][0] <= now:
            timer = heappop(self._heap)[2]
            callback, timer.callback = timer.callback, None
            if callback is not None:
                callback()
