"""This end's figure for a link's capacity: as configured, from the radio, or from packet trains."""

from collections import deque
from itertools import pairwise
from statistics import median

from etxd.protocol.wire.bandwidth import Train

# Two packets are the classic measure, but a token bucket lets the first two through at once.
TRAIN_LENGTH = 8
UNTIMED = 2
LEAST_GAPS = 2
TRAIN_BYTES = 1400
HEADER_BYTES = 14 + 20 + 8  # Ethernet, IP and UDP
LEAST_GAP_S = 1e-6
TRAINS_KEPT = 5

RADIO_EFFICIENCY = 0.6  # what preambles, gaps and acknowledgements leave of 802.11's bit rate
RADIO_GAIN = 0.1  # rate control tries other rates all the time


class Capacity:
    def __init__(self) -> None:
        self.radio_bps: float | None = None
        self._estimates: deque[float] = deque(maxlen=TRAINS_KEPT)
        self._train_id: int | None = None
        self._arrivals: dict[int, float] = {}
        self._counted = False

    @property
    def trains(self) -> int:
        """How many trains `measured_bps` rests on."""
        return len(self._estimates)

    @property
    def measured_bps(self) -> float | None:
        return median(self._estimates) if self._estimates else None

    @property
    def in_doubt(self) -> bool:
        """The last train disagrees with those before it: the link may have changed."""
        measured = self.measured_bps
        return measured is not None and not 0.8 < self._estimates[-1] / measured < 1.25

    def record_bit_rate(self, bit_rate_bps: int) -> None:
        usable = RADIO_EFFICIENCY * bit_rate_bps
        known = self.radio_bps or usable
        self.radio_bps = known + RADIO_GAIN * (usable - known)

    def record_train(self, train: Train, arrived_at: float) -> None:
        """Each packet improves its train's estimate, since the last may never come."""
        if train.train_id != self._train_id:
            self._train_id, self._arrivals, self._counted = train.train_id, {}, False
        if not UNTIMED <= train.position < TRAIN_LENGTH:
            return
        self._arrivals.setdefault(train.position, arrived_at)
        gaps = [
            (late - early) / (second - first)
            for (first, early), (second, late) in pairwise(sorted(self._arrivals.items()))
        ]
        if len(gaps) < LEAST_GAPS or median(gaps) < 0:
            return
        if self._counted:
            self._estimates.pop()
        self._estimates.append(8 * (train.size + HEADER_BYTES) / max(median(gaps), LEAST_GAP_S))
        self._counted = True
