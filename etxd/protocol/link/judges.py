"""How each behaviour rates a link and declares it dead. A node has one judge for all its links."""

from math import inf
from typing import NamedTuple

from etxd.protocol.link.detector import CHECK_DOUBT, SUSPECT_DOUBT, surprise
from etxd.protocol.link.estimator import Estimate, Weather
from etxd.protocol.link.motion import Motion
from etxd.protocol.link.neighbour import LinkState, Neighbour
from etxd.protocol.link.window import JITTER, patience_s
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, PROBE_WINDOW, UNIT, link_etx
from etxd.protocol.policy import ALLOWED_HELLO_LOSS
from etxd.protocol.transport.budget import OVERLOADED, Budget

LEAST_DELIVERY, LEAST_LISTED = 0.01, 0.05
PROVEN_S = 3.0  # by an answered check, whatever became of the probes


class Judgement(NamedTuple):
    state: LinkState
    etx: int
    until: float  # when silence alone will change it


class RfcJudge:
    """RFC 3561 §6.9: a link works until two HELLOs in a row are missed."""

    def __init__(self, node: LocalNode) -> None:
        self._node = node

    def judge(self, neighbour: Neighbour) -> Judgement:
        silence_s = (ALLOWED_HELLO_LOSS * (1 + JITTER) + JITTER) * neighbour.window.interval_s
        until = neighbour.heard_at + silence_s if neighbour.beacons else inf
        etx = self._etx(neighbour) if self._node.now < until else INFINITY
        if etx == INFINITY:
            return Judgement(LinkState.DOWN, INFINITY, inf)
        return Judgement(LinkState.UP, etx, until)

    def observe_probe(self, neighbour: Neighbour, steps: int) -> bool:
        """Its window has taken the probe. True if the link has clearly changed."""
        return False

    def count(self, neighbour: Neighbour) -> int:
        """What to tell the neighbour: its probes heard, out of ten."""
        return sum(neighbour.window.recent(self._node.now))

    def ratios(self, neighbour: Neighbour) -> tuple[float, float]:
        """Delivery forward, then in reverse."""
        return neighbour.window.reported / PROBE_WINDOW, self.count(neighbour) / PROBE_WINDOW

    def _etx(self, neighbour: Neighbour) -> int:
        return UNIT


class PaperJudge(RfcJudge):
    """The same with probes, and the paper's equation 1 over the last ten."""

    def _etx(self, neighbour: Neighbour) -> int:
        return link_etx(*self.ratios(neighbour))


class EtxdJudge(RfcJudge):
    """The estimator gives the ETX: 1 / (forward × reverse delivery), or more if unicast does worse.

    The detector gives the state. Misses add doubt until the link is suspect. It is down at once
    if the radio's frames fail too. Otherwise the neighbour's daemon may only be paused, while its
    kernel forwards, so the link is held until `patience_s` of silence.
    """

    def __init__(self, node: LocalNode, budget: Budget) -> None:
        super().__init__(node)
        self._budget = budget
        self.motion = Motion(node)

    def judge(self, neighbour: Neighbour) -> Judgement:
        now, doubt, estimate = self._node.now, neighbour.doubt, neighbour.estimate
        self.update_silence(neighbour)
        delivery = estimate.probed
        if not neighbour.features or (
            delivery < LEAST_DELIVERY and now > neighbour.answered_at + PROVEN_S
        ):
            return Judgement(LinkState.DOWN, INFINITY, inf)
        for complaint in (estimate.complaint, neighbour.complaint):
            if complaint is not None and complaint < delivery:
                delivery = complaint
        etx = round(UNIT / max(delivery, LEAST_DELIVERY))
        if doubt.total < SUSPECT_DOUBT:
            return Judgement(LinkState.UP, etx, self.silent_at(neighbour, SUSPECT_DOUBT))
        # A radio whose frames keep failing has no pause to wait for.
        held_until = neighbour.heard_at + patience_s(neighbour.window.interval_s)
        gone = doubt.frames >= CHECK_DOUBT and neighbour.heard_at < doubt.failing_since
        if now >= held_until or gone:
            return Judgement(LinkState.DOWN, INFINITY, inf)
        return Judgement(LinkState.SUSPECT, etx, held_until)

    def observe_probe(self, neighbour: Neighbour, steps: int) -> bool:
        window = neighbour.window
        if not neighbour.up and steps > PROBE_WINDOW:  # it has been away, and starts afresh
            neighbour.estimate, steps = Estimate(), 1
            window.slots.clear()
            window.slots.append(1)
        reported = window.reported / PROBE_WINDOW
        self.motion.probe_heard(neighbour)
        return neighbour.estimate.observe_probes(steps, reported, self.weather(neighbour))

    def count(self, neighbour: Neighbour) -> int:
        """The estimate, in tenths. In motion, the probes that are overdue count at once."""
        now, window, reverse = self._node.now, neighbour.window, neighbour.estimate.reverse
        overdue = window.overdue(now) * self.motion.level
        ratio = reverse.cautious * (1 - overdue / (reverse.total + overdue + 1))
        gone = not neighbour.up and now >= window.probed_at + patience_s(window.interval_s)
        if gone or ratio < LEAST_LISTED:
            return 0
        return max(int(PROBE_WINDOW * ratio + self._node.random.random()), 1)

    def ratios(self, neighbour: Neighbour) -> tuple[float, float]:
        return neighbour.estimate.forward, neighbour.estimate.reverse.ratio

    def load(self, neighbour: Neighbour) -> float:
        load = self._budget.load(neighbour.link.interface)
        return max(load, OVERLOADED) if neighbour.clock.is_queued else load

    def weather(self, neighbour: Neighbour) -> Weather:
        return Weather(self.load(neighbour), self.motion.level)

    def surprise(self, neighbour: Neighbour, delivery: float, least_load: float = 0.0) -> float:
        return surprise(delivery, max(self.load(neighbour), least_load))

    def update_silence(self, neighbour: Neighbour) -> None:
        doubt, silent_s = neighbour.doubt, self._node.now - neighbour.heard_at
        doubt.beat_surprise = self.surprise(neighbour, neighbour.estimate.reverse.ratio)
        if silent_s:
            beat_s, late_s = self._beat_s(neighbour)
            doubt.beats = max(int((silent_s - late_s) / beat_s + 1e-6), 0)
        else:
            doubt.beats = 0

    def silent_at(self, neighbour: Neighbour, threshold: float) -> float:
        """When silence will have brought the doubt up to it."""
        beat_s, late_s = self._beat_s(neighbour)
        return neighbour.heard_at + late_s + beat_s * neighbour.doubt.beats_until(threshold)

    def _beat_s(self, neighbour: Neighbour) -> tuple[float, float]:
        """The time between signs of life, and how late one may be."""
        beat_s = (1 + JITTER) * neighbour.window.interval_s
        if self._node.now < neighbour.beat_until:
            return min(beat_s, neighbour.beat_s), neighbour.clock.timeout_s
        return beat_s, JITTER * beat_s
