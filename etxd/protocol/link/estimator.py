"""How well a link delivers: discounted counts of frames heard and lost, and one test for a change.

A still link is rated over a long memory, so that noise moves no route. When the latest frames are
too unlike the rest, they alone are kept. Each end rates the direction that it hears, and tells the
other. The rating must not follow the load. So among still nodes a probe counts for less on a busy
channel. Among moving nodes every frame is needed, and what collisions may take is forgiven.
"""

from dataclasses import dataclass, field
from math import log, sqrt
from typing import NamedTuple

from etxd.protocol.numbers import PROBE_WINDOW

MEMORY = 60  # frames: routing on ten comes 4–10% above the optimum, and on sixty under 1%
MOVING_PROBES, MOVING_TRIES = 10, 30  # the memory in motion
PRIOR_WEIGHT = 2.0  # frames, half of them lost; it fades out over the first window
COLLIDING = 0.7  # the share of frames that collisions may take on a saturated channel
LEAST_WEIGHT = 0.05
# Page's cumulative sum test, between the delivery so far and half of it, or a quarter of its loss.
WORSE_SHARE, BETTER_SHARE = 0.5, 0.25
BEST_DELIVERY = 0.95
CHANGE_EVIDENCE = 7.0  # a log-likelihood ratio
CAUTION = 0.7  # standard errors, taken off a ratio of few frames
SURE_FRAMES = 16
HINT_EVIDENCE = 2.0  # as from one lost frame on a clean link
# Reports are tenths, rounded up or down at random, so their mean is finer than any one of them.
REPORT_GAIN, REPORT_NOISE, REPORT_GRAIN = 0.2, 0.18, 0.02


class Weather(NamedTuple):
    """Each is from 0 to 1."""

    load: float
    motion: float

    @property
    def weight(self) -> float:
        return max((1 - self.load * (1 - self.motion)) ** 2, LEAST_WEIGHT)

    def memory(self, in_motion: float) -> float:
        return float(MEMORY * (in_motion / MEMORY) ** self.motion)


def chance(delivery: float, load: float) -> float:
    """The least that is to be expected of a frame on a link that works as it has."""
    return delivery * (1 - COLLIDING * load)


@dataclass(slots=True)
class _Run:
    """The frames since the evidence of one kind of change was last zero."""

    evidence: float = 0.0
    heard: float = 0.0
    total: float = 0.0

    def add(self, heard: float, lost: float, before: float, after: float) -> None:
        self.evidence += heard * log(after / before) + lost * log((1 - after) / (1 - before))
        self.heard, self.total = self.heard + heard, self.total + heard + lost
        if self.evidence <= 0:
            self.evidence = self.heard = self.total = 0.0


@dataclass(slots=True)
class Delivery:
    """The share of frames that arrive."""

    heard: float = 0.0
    total: float = 0.0
    ratio: float = 0.5
    _worse: _Run = field(default_factory=_Run)
    _better: _Run = field(default_factory=_Run)

    def observe(self, heard: float, lost: float, load: float, memory: float) -> bool:
        """Forgive what collisions may take at that load. True if the link has changed."""
        usual, spared = min(max(self.ratio, 0.02), BEST_DELIVERY), chance(1, load)
        missing = spared * (heard + lost) - heard
        self._worse.add(heard, missing, usual, WORSE_SHARE * usual)
        if self.ratio < BEST_DELIVERY:
            self._better.add(heard, missing, usual, 1 - BETTER_SHARE * (1 - usual))
        for run in (self._worse, self._better):
            if run.evidence >= CHANGE_EVIDENCE:
                self.restart(run.heard, max(run.total, run.heard))
                return True
        self._count(self.heard + heard / spared, self.total + heard + lost, memory)
        return False

    def restart(self, heard: float, total: float) -> None:
        self._worse, self._better = _Run(), _Run()
        self._count(heard, total, MEMORY)

    @property
    def share(self) -> float:
        """Without the prior."""
        return self.heard / self.total if self.total else 0.0

    @property
    def error(self) -> float:
        """The ratio's standard error."""
        return sqrt(self.ratio * (1 - self.ratio) / (self.total + 1))

    @property
    def cautious(self) -> float:
        """A few lucky frames must not make a lossy link look good."""
        return self.ratio - CAUTION * (1 - self.total / MEMORY) * self.error

    @property
    def may_be_worse(self) -> bool:
        """Whether a few more frames might show that, or how great the last change was."""
        return self._worse.evidence >= HINT_EVIDENCE or self.total < SURE_FRAMES

    @property
    def may_be_better(self) -> bool:
        return self._better.evidence >= HINT_EVIDENCE

    def _count(self, heard: float, total: float, memory: float) -> None:
        self.total = min(total, memory)
        self.heard = min(heard / total, 1) * self.total if total else 0.0
        prior = PRIOR_WEIGHT * max(1 - total / PROBE_WINDOW, 0)
        self.ratio = (self.heard + prior / 2) / (self.total + prior)


@dataclass(slots=True)
class Estimate:
    """Probes measure each direction. Unicast can fare worse, and then it decides."""

    forward: float = 0.0  # as the neighbour tells it
    reverse: Delivery = field(default_factory=Delivery)
    unicast: Delivery | None = None  # of tries that were answered, once one was not

    def observe_probes(self, steps: int, reported: float, weather: Weather) -> bool:
        """A probe came after `steps` - 1 lost ones, and reports that share of this node's."""
        is_new, observe = self.reverse.total < PROBE_WINDOW, self.reverse.observe
        weight = 1.0 if is_new else weather.weight
        terms = weather.load * weather.motion, weather.memory(MOVING_PROBES)
        changed = steps > 1 and observe(0, weight * min(steps - 1, MEMORY), *terms)
        if changed := observe(weight, 0, *terms) or changed:
            self.unicast = None
        error = reported - self.forward
        is_noise = reported and not is_new and REPORT_GRAIN < abs(error) < REPORT_NOISE
        self.forward = self.forward + REPORT_GAIN * error if is_noise else reported
        return changed or (abs(error) >= REPORT_NOISE and not is_new)

    def observe_unicast(self, heard: float, lost: float, weather: Weather) -> bool:
        """Data causes the load, so collisions are always forgiven.

        They happen at the far end, where the channel may be as busy again. In motion there is no
        time for such patience.
        """
        if self.unicast is None and not lost:
            return False
        if self.unicast is None:
            self.unicast = Delivery()
            self.unicast.restart(self.forward * self.reverse.share * SURE_FRAMES, SURE_FRAMES)
        load = 1 - (1 - weather.load) ** (2 - weather.motion)
        return self.unicast.observe(heard, lost, load, weather.memory(MOVING_TRIES))

    @property
    def probed(self) -> float:
        """The chance of a round trip."""
        return self.forward * self.reverse.cautious

    @property
    def complaint(self) -> float | None:
        """The chance of a unicast round trip, if that is clearly less than probes show."""
        unicast = self.unicast
        if unicast and unicast.ratio + 2 * unicast.error < min(self.probed, BEST_DELIVERY):
            return unicast.ratio
        return None

    @property
    def delivery(self) -> float:
        complaint = self.complaint
        return self.probed if complaint is None else complaint
