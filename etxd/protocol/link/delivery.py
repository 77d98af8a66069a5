"""One direction of a link: the share of frames that it delivers, and how surely that is known."""

from collections import deque
from itertools import islice
from math import comb, exp, lgamma, sqrt

from etxd.protocol.numbers import PROBE_WINDOW

HISTORY = 60  # routing on ten probes comes 4–10% above the optimum, and on sixty under 1%
PRIOR_RATIO = 0.5
PRIOR_WEIGHT = 2.0  # in probes; it fades out over the first window
CAUTION = 0.7  # standard errors taken off a young ratio; fades out over the history
SURPRISE = 5e-4  # recent probes this unlikely mean that the link has changed
LEAST_EVIDENCE = 5  # older samples needed before the recent ones can be called a change


class Delivery:
    """A mean over the last `HISTORY` probes, which starts again after a clear change."""

    __slots__ = ("_perfect_run", "_samples", "ratio")

    def __init__(self) -> None:
        self._samples: deque[float] = deque(maxlen=HISTORY)
        self._perfect_run = 0
        self.ratio = 0.0

    def add(self, sample: float, window_count: int, *, probes: int = 1, span: int = 1) -> None:
        """Count `sample` for `probes` probes. One sample sums up the last `span` of them."""
        if len(self._samples) + probes <= span:  # so it sums up all before it too
            self.restart(sample, len(self._samples) + probes)
            return
        self._samples.extend([sample] * probes)
        self._perfect_run = self._perfect_run + probes if sample == 1 else 0
        run = self._perfect_run + span - 1
        if self._has_healed(run):
            self.restart(1.0, run)
        elif self._surprises(window_count):
            self.restart(window_count / PROBE_WINDOW, PROBE_WINDOW)
        else:
            self._update()

    @property
    def size(self) -> int:
        """The probes since the last clear change, up to `HISTORY`."""
        return len(self._samples)

    @property
    def cautious_ratio(self) -> float:
        """A few lucky probes must not make a lossy link look good. A perfect record stands."""
        size = len(self._samples) or 1
        error = sqrt(max(self.ratio * (1 - self.ratio), 0) / size)
        return max(self.ratio - CAUTION * (1 - size / HISTORY) * error, self.ratio / 2)

    def retract(self, probes: int) -> None:
        """The last few were counted as lost, but had not been sent."""
        self._samples = deque(list(self._samples)[:-probes], maxlen=HISTORY)
        self._update()

    def restart(self, ratio: float, probes: int) -> None:
        self._samples = deque([ratio] * probes, maxlen=HISTORY)
        self._perfect_run = probes if ratio == 1 else 0
        self._update()

    def _update(self) -> None:
        size = len(self._samples)
        prior = PRIOR_WEIGHT * max(1 - size / PROBE_WINDOW, 0)
        self.ratio = (sum(self._samples) + prior * PRIOR_RATIO) / (size + prior)

    def _older(self, recent: int) -> tuple[float, int]:
        """The probes heard, and those sent, before the last `recent`."""
        size = max(len(self._samples) - recent, 0)
        return sum(islice(self._samples, size)), size

    def _surprises(self, count: int) -> bool:
        recent = count / PROBE_WINDOW
        if abs(recent - self.ratio) < 0.15:
            return False
        tail = range(count + 1) if recent < self.ratio else range(count, PROBE_WINDOW + 1)
        return _chance(tail, PROBE_WINDOW, *self._older(PROBE_WINDOW)) < SURPRISE

    def _has_healed(self, run: int) -> bool:
        if not self._perfect_run or self.ratio == 1:
            return False
        return _chance(range(run, run + 1), run, *self._older(self._perfect_run)) < SURPRISE


def _chance(hits: range, probes: int, heard: float, sent: float) -> float:
    """Of so many hits in `probes`, after `heard` of `sent`: beta-binomial, since those are few."""
    if sent < LEAST_EVIDENCE:
        return 1.0
    a, b = heard + 1, sent - heard + 1
    base = _log_beta(a, b)
    return sum(comb(probes, k) * exp(_log_beta(a + k, b + probes - k) - base) for k in hits)


def _log_beta(a: float, b: float) -> float:
    return lgamma(a) + lgamma(b) - lgamma(a + b)
