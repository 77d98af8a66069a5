"""Round-trip times: how long to wait for an answer, and whether the channel is congested."""

from dataclasses import dataclass
from math import inf

FIRST_ROUND_TRIP_S = 0.003
LEAST_TIMEOUT_S = 0.020
FRESH_S = 6.0  # an older measurement says little about the queues now
QUEUEING_FACTOR, QUEUEING_S = 3, 0.003  # a round trip this far above the least one shows load
LEAST_CREEP = 0.0002  # seconds in each second
CONGESTED_S = 0.06  # above the least one


@dataclass(slots=True)
class RoundTrip:
    """RFC 6298's estimator, quickened for few samples: a long queue must not look like a loss."""

    smoothed_s: float = FIRST_ROUND_TRIP_S
    variation_s: float = FIRST_ROUND_TRIP_S
    least_s: float = inf
    sampled_at: float = -inf
    queued_at: float = -inf  # the last round trip that took CONGESTED_S over the least one

    def record(self, now: float, sample_s: float) -> None:
        if self.least_s == inf:
            self.smoothed_s, self.least_s = max(sample_s, FIRST_ROUND_TRIP_S), sample_s
        # The least one creeps up, so that a link which has become slower is not congested for ever.
        creep_s = LEAST_CREEP * min(now - self.sampled_at, FRESH_S)
        self.sampled_at, self.least_s = now, min(self.least_s + creep_s, sample_s)
        if sample_s > self.least_s + CONGESTED_S:
            self.queued_at = now
        self.variation_s += (abs(sample_s - self.smoothed_s) - self.variation_s) / 4
        self.smoothed_s += (sample_s - self.smoothed_s) / 4

    @property
    def timeout_s(self) -> float:
        return max(self.smoothed_s + 4 * self.variation_s, LEAST_TIMEOUT_S)

    @property
    def delay_s(self) -> float:
        """One way, with empty queues. 0 until it is measured."""
        return self.least_s / 2 if self.least_s < inf else 0.0

    def is_fresh(self, now: float) -> bool:
        return now < self.sampled_at + FRESH_S

    def is_loaded(self, now: float) -> bool:
        unloaded_s = QUEUEING_FACTOR * self.least_s + QUEUEING_S
        return self.smoothed_s > unloaded_s and self.is_fresh(now)

    def has_queued(self, now: float) -> bool:
        """Then frames may be lost to a full queue, which says nothing of the link."""
        return now < self.queued_at + FRESH_S / 2

    def is_congested(self, now: float) -> bool:
        return self.smoothed_s > self.least_s + CONGESTED_S and self.is_fresh(now)
