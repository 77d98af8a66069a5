"""How well a link delivers: discounted counts of frames heard and lost, and one test for a change.

A still link is rated over a long memory, so that noise moves no route. When the latest frames are
too unlike the rest, they alone are kept. Frames count for less on a busy channel, so that the
rating does not follow the load. Among moving nodes the memory is short, and all frames count.
"""

from dataclasses import dataclass, field
from math import log, sqrt

from etxd.protocol.numbers import PROBE_WINDOW

MEMORY = 60  # frames: routing on ten comes 4–10% above the optimum, and on sixty under 1%
PRIOR_WEIGHT = 2.0  # frames, half of them lost; it fades out over the first window
COLLIDING = 0.7  # the share of frames that collisions may take on a saturated channel
LEAST_WEIGHT = 0.1
# Page's cumulative sum test, between the delivery so far and half of it, or a quarter of its loss.
WORSE_SHARE, BETTER_SHARE = 0.5, 0.25
BEST_DELIVERY = 0.95
CHANGE_EVIDENCE = 7.0  # a log-likelihood ratio
CAUTION = 0.7  # standard errors, taken off a ratio of few frames
SURE_FRAMES = 16
HINT_EVIDENCE = 2.0  # as from one lost frame on a clean link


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

    def observe(self, heard: float, lost: float, load: float = 0.0, memory: float = MEMORY) -> bool:
        """True if the link has changed."""
        usual = min(max(self.ratio, 0.02), BEST_DELIVERY)
        if lost or self._worse.total:
            expected = chance(usual, load)
            self._worse.add(heard, lost, expected, WORSE_SHARE * expected)
        if self.ratio < BEST_DELIVERY:
            self._better.add(heard, lost, usual, 1 - BETTER_SHARE * (1 - usual))
        for run in (self._worse, self._better):
            if run.evidence >= CHANGE_EVIDENCE:
                self.restart(run.heard, run.total)
                return True
        weight = max((1 - load) ** 2, LEAST_WEIGHT) if self.total >= PROBE_WINDOW else 1.0
        self._count(self.heard + weight * heard, self.total + weight * (heard + lost), memory)
        return False

    def restart(self, heard: float, total: float) -> None:
        self._worse, self._better = _Run(), _Run()
        self._count(heard, total)

    @property
    def share(self) -> float:
        """Without the prior."""
        return self.heard / self.total if self.total else 0.0

    @property
    def error(self) -> float:
        """The ratio's standard error."""
        return sqrt(self.ratio * (1 - self.ratio) / (self.total + 1))

    @property
    def is_in_doubt(self) -> bool:
        """Whether a few more frames might show a change, or how great the last one was."""
        return self._worse.evidence >= HINT_EVIDENCE or self.total < SURE_FRAMES

    def _count(self, heard: float, total: float, memory: float = MEMORY) -> None:
        discount = memory / total if total > memory else 1.0
        self.heard, self.total = heard * discount, total * discount
        prior = PRIOR_WEIGHT * max(1 - total / PROBE_WINDOW, 0)
        self.ratio = min((self.heard + prior / 2) / (self.total + prior), 1.0)


@dataclass(slots=True)
class Estimate:
    """Probes measure each direction. Unicast can fare worse, and then it decides."""

    forward: Delivery = field(default_factory=Delivery)
    reverse: Delivery = field(default_factory=Delivery)
    unicast: Delivery | None = None  # of tries that were answered, once there have been some

    def observe_probes(self, steps: int, reported: float, load: float, motion: float) -> bool:
        """A probe came after `steps` - 1 lost ones, and reports that share of this node's."""
        lost, reports = min(steps - 1, MEMORY), min(steps, PROBE_WINDOW)
        load, memory = load * (1 - motion), MEMORY * (PROBE_WINDOW / MEMORY) ** motion
        changed = bool(lost) and self.reverse.observe(0, lost, load, memory)
        changed |= self.reverse.observe(1, 0, load, memory)
        if changed and self.forward.total:  # a change seldom spares one direction
            kept = min(self.forward.total, self.reverse.total)
            self.forward.restart(reported * kept, kept)
        elif reported or self.forward.total:
            changed |= self.forward.observe(
                reported * reports, (1 - reported) * reports, load, memory
            )
        if changed:
            self.unicast = None
        return changed

    def observe_unicast(self, heard: float, lost: float, load: float) -> bool:
        """Data is plentiful and causes the load, so all that collisions might take is forgiven."""
        if self.unicast is None:
            self.unicast = Delivery()
            self.unicast.restart(self.forward.share * self.reverse.share * SURE_FRAMES, SURE_FRAMES)
        forgiven = min(heard / chance(1, load) - heard, lost)
        return self.unicast.observe(heard + forgiven, lost - forgiven)

    @property
    def probed(self) -> float:
        """The chance of a round trip. A few lucky probes must not make a lossy link look good."""
        return _cautious(self.forward) * _cautious(self.reverse) if self.forward.heard else 0.0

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


def _cautious(delivery: Delivery) -> float:
    return delivery.ratio - CAUTION * (1 - delivery.total / MEMORY) * delivery.error
