"""Rate limits, a timer that backs off, and a memory that forgets."""

from collections import OrderedDict, deque
from collections.abc import Hashable
from random import Random
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")

BURST_S = 2.0  # an idle sender may catch up on this many seconds of its rate


class Buckets:
    """A token bucket for each key. Past `capacity` keys, the longest unused starts afresh."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._full_at: OrderedDict[Hashable, float] = OrderedDict()

    def allow(self, key: Hashable, now: float, rate: float, burst_s: float = BURST_S) -> bool:
        buckets = self._full_at
        before = buckets.pop(key, now)  # and put back as the newest
        full_at = (before if before > now else now) + 1 / rate
        allowed = full_at <= now + burst_s + 1e-9
        buckets[key] = full_at if allowed else before
        if len(buckets) > self._capacity:
            del buckets[next(iter(buckets))]
        return allowed


class PerSecond:
    """At most so many in any one second, as RFC 3561 words its rate limits."""

    def __init__(self) -> None:
        self._free_at: deque[float] = deque()

    def wait_s(self, now: float, limit: int) -> float:
        while self._free_at and self._free_at[0] <= now:
            self._free_at.popleft()
        return max(self._free_at[-limit] - now, 0.001) if len(self._free_at) >= limit else 0.0

    def take(self, now: float, limit: int) -> bool:
        """Count one more, if the limit allows."""
        allowed = not self.wait_s(now, limit)
        if allowed:
            self._free_at.append(now + 1)
        return allowed


class Trickle:
    """When to refresh something: soon after news, then ever more seldom (as in RFC 6206)."""

    __slots__ = ("_at", "_least_s", "_share", "interval_s")

    def __init__(self, now: float, least_s: float) -> None:
        self._at, self._least_s, self.interval_s, self._share = now, least_s, least_s, 1.0

    def due_at(self, stretch: float = 1.0) -> float:
        return self._at + self.interval_s * self._share * stretch

    def done(self, now: float, most_s: float, random: Random) -> None:
        self._at, self._share = now, random.uniform(0.75, 1)
        self.interval_s = min(2 * self.interval_s, most_s)

    def reset(self) -> None:
        self.interval_s = self._least_s


class Recent(Generic[Key, Value]):
    """A mapping whose items expire. When it is full, the oldest goes."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._items: OrderedDict[Key, tuple[float, Value]] = OrderedDict()

    def get(self, key: Key, now: float) -> Value | None:
        item = self._items.get(key)
        return item[1] if item is not None and item[0] > now else None

    def discard(self, key: Key) -> None:
        self._items.pop(key, None)

    def put(self, key: Key, value: Value, now: float, lifetime_s: float) -> None:
        items = self._items
        items.pop(key, None)
        while items and (len(items) >= self._capacity or next(iter(items.values()))[0] <= now):
            items.popitem(last=False)
        items[key] = (now + lifetime_s, value)
