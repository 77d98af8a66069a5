"""A neighbour's clock, bounded from both sides. It dates messages, and measures the link's delay.

A reading that arrives was taken no later than its arrival. An echo of this node's own clock shows
that the reading beside it was taken no earlier than that. Neither bound assumes anything of queues.
"""

from math import inf

from etxd.protocol.limits import Trickle
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import lead

DRIFT = 1e-4  # between two crystals
GRAIN_S = 0.002  # each reading is rounded down to a millisecond
LOST_S = 3600.0  # a reading that seems older is from another start
FRESH_S = 6.0  # an older round trip says little about the queues now
QUEUED_S = 0.06  # above the least one
LEAST_TIMEOUT_S = 0.02
FIRST_ASK_S, LAST_ASK_S = 0.5, 240.0
SHORT_TRIP_S = 0.02  # a delay that costs nothing, and so needs no second look
SURE_SAMPLES = 3


class NeighbourClock:
    def __init__(self, node: LocalNode) -> None:
        self._node = node
        # Each is one of its readings, and a time on this node's clock.
        self.before: tuple[int, float] | None = None  # it was taken by then
        self.after: tuple[int, float] | None = None  # it was not taken until then
        self.owes_echo = False
        self.asking = Trickle(-inf, FIRST_ASK_S)
        self.least_trip_s = inf
        self._samples = 0
        self._trip_s, self._sampled_at = 0.0, -inf

    def earliest(self, clock_ms: int) -> float:
        """When the neighbour's clock can first have shown this."""
        if self.after is None:
            return -inf
        span_s = self._span_s(clock_ms, self.after)
        at = self.after[1] + span_s - DRIFT * abs(span_s) - GRAIN_S
        return at if at <= self._node.now else -inf

    def echo_ms(self) -> int:
        """The least that its clock can show now."""
        if self.before is None:
            return 0
        node, (clock_ms, at) = self._node, self.before
        return (clock_ms + int(1000 * node.stretch * (node.now - at) * (1 - DRIFT))) & 0xFFFFFFFF

    def note_reading(self, clock_ms: int) -> float:
        """It is in the datagram in hand. Return how long that waited, beyond the quickest."""
        at = self._node.arrived_at
        waited_s = 0.0
        if self.before:
            span_s = self._span_s(clock_ms, self.before)
            waited_s = at - (self.before[1] + span_s + DRIFT * abs(span_s))
        if abs(waited_s) > LOST_S or (self.after and self.earliest(clock_ms) == -inf):
            self.forget()
            waited_s = 0.0
        if waited_s <= 0:
            self.before = (clock_ms, at)
        return max(waited_s, 0.0)

    def note_echo(self, clock_ms: int, own_ms: int) -> None:
        """At that reading of the neighbour's, this node's clock showed at least `own_ms`."""
        node = self._node
        at = node.now + lead(own_ms, node.clock_ms(node.now)) / 1000 / node.stretch - GRAIN_S
        if not node.now - LOST_S < at <= node.now:
            return
        if at > self.earliest(clock_ms):
            self.after = (clock_ms, at)
        self._note_least(node.arrived_at - at)
        if self.least_trip_s < SHORT_TRIP_S:
            self.asking.interval_s = LAST_ASK_S

    def forget(self) -> None:
        self.before = self.after = None
        self.asking.reset()

    def note_trip(self, trip_s: float) -> None:
        """A rise counts at once: a long queue must not look like a loss."""
        self._note_least(trip_s)
        self._trip_s = max(trip_s, (3 * self._trip_s + trip_s) / 4)
        self._sampled_at = self._node.now

    @property
    def delay_s(self) -> float | None:
        """The round trip with empty queues, once one late answer cannot have set it."""
        sure = self._samples >= SURE_SAMPLES or self.least_trip_s < SHORT_TRIP_S
        return self.least_trip_s if sure else None

    @property
    def trip_s(self) -> float:
        least_s = self.least_trip_s if self._samples else 0.0
        return max(self._trip_s, least_s) if self._is_fresh else least_s

    @property
    def timeout_s(self) -> float:
        return LEAST_TIMEOUT_S + 2 * self.trip_s + 3 * self._node.lag_s

    @property
    def is_queued(self) -> bool:
        return self._trip_s > self.least_trip_s + QUEUED_S and self._is_fresh

    @property
    def _is_fresh(self) -> bool:
        return self._node.now < self._sampled_at + FRESH_S

    def _note_least(self, trip_s: float) -> None:
        """It may creep up, so that a link which has become slower is not congested for ever."""
        self._samples += 1
        self.least_trip_s = max(min(1.002 * self.least_trip_s, trip_s), GRAIN_S / 2)

    def _span_s(self, clock_ms: int, since: tuple[int, float]) -> float:
        return lead(clock_ms, since[0]) / 1000 / self._node.stretch
