"""The neighbour table: which links exist, their states and their ETX. Only it changes a state.

It is apart from the route table: hearing a neighbour does not make the direct link the route.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf, sqrt

from etxd.protocol.addresses import Link, Prefix
from etxd.protocol.events import Cause, LinkDegraded, LinkSuspected, NeighbourLost, NeighbourUp
from etxd.protocol.limits import Recent
from etxd.protocol.link.measure import JITTER, LinkMeasure
from etxd.protocol.link.roundtrip import RoundTrip
from etxd.protocol.link.state import CARRYING, TRANSITIONS, LinkNews, LinkState
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, PROBE_WINDOW, UNIT, link_etx
from etxd.protocol.policy import ALLOWED_HELLO_LOSS
from etxd.protocol.settings import PRIVATE_RANGES
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.wire.extensions import Features

FORGET_AFTER_PROBES = 45
LAST_RESORT_ETX = 100 * UNIT  # of a link that passes unicast while its probes are drowned
WORSE = 1.5  # a link this much dearer than it lately was has worsened
USUAL_GAIN = 0.05  # for each review, so `usual_etx` covers about ten seconds
ROUND_TRIP_LAGS = 3  # at each end, and to spare
MOST_TREND = 2.0
GOOD_ETX, ARRIVED_ETX, FADED_ETX = 1.2 * UNIT, 3 * UNIT, 3 * UNIT
CHANGES, CHANGES_WITHIN_S = 2, 60.0  # so many good links coming or going show that nodes move
SETTLED_S = 10.0  # after a start, until the neighbours that were there all along have been heard
MOVING_WORSE = 3.0
POOR_ETX = 2.5 * UNIT  # such a link is seldom part of the best path
EVICTABLE_ETX = 2 * UNIT
PROVING_PROBES = 5  # in a row, before a newcomer may displace a poor neighbour
MAX_NEWCOMERS = 256


@dataclass(slots=True, eq=False)
class Neighbour:
    link: Link
    heard_at: float
    measure: LinkMeasure
    round_trip: RoundTrip = field(default_factory=RoundTrip)
    state: LinkState = LinkState.DOWN
    up: bool = False  # the state is one of CARRYING
    etx: int = INFINITY
    usual_etx: float = inf
    arriving: bool = False  # it has come into range, and its link has yet to prove good
    was_good: bool = False
    least_etx: int = 0  # after a worsening, until probes have caught up
    least_until: float = -inf
    watched: bool = False  # traffic depends on it, so checks decide whether it works
    heavy_until: float = -inf  # and much of it, in either direction
    boot_id: int | None = None
    beacons: bool = False  # it sends probes or HELLOs, so its silence means something
    extended: bool = False  # it has used etxd's extensions, so it answers checks and tokens
    features: Features | None = None
    accept: tuple[Prefix, ...] = PRIVATE_RANGES  # the announced networks that it routes
    blacklisted_until: float = -inf
    timer: Timer = IDLE

    @property
    def delivery(self) -> float:
        """The chance of a round trip."""
        return UNIT / self.etx


class Neighbours:
    def __init__(self, node: LocalNode) -> None:
        self._node = node
        self._table: dict[Link, Neighbour] = {}
        self._newcomers: Recent[Link, int] = Recent(MAX_NEWCOMERS)
        self._changes = deque([(-inf, Link("", 0))] * CHANGES, maxlen=CHANGES)  # time and link
        self._queueing = RoundTrip()  # of all links, each over its own least round trip
        self.get = self._table.get
        self.came_up: Signal[[Link]] = Signal()
        self.suspected: Signal[[Link]] = Signal()
        self.cleared: Signal[[Link]] = Signal()
        self.found_worse: Signal[[Neighbour]] = Signal()  # by this end, just before `worsened`
        self.worsened: Signal[[Link]] = Signal()
        self.went_down: Signal[[Link, Cause]] = Signal()

    def __iter__(self) -> Iterator[Neighbour]:
        return iter(list(self._table.values()))

    def add(self, link: Link) -> Neighbour | None:
        """None if the table is full of neighbours that have a better claim."""
        node = self._node
        if len(self._table) >= node.policy.settings.max_neighbors and not self._evict_for(link):
            return None
        neighbour = self._table[link] = Neighbour(link, node.now, LinkMeasure(node.now))
        neighbour.arriving = node.uptime_s > SETTLED_S
        return neighbour

    def restore(self, neighbour: Neighbour) -> None:
        """One from the run before."""
        self._table[neighbour.link] = neighbour
        self.review(neighbour)

    def remove(self, neighbour: Neighbour, cause: Cause) -> None:
        self.change(neighbour, LinkNews.SILENT, cause)
        neighbour.timer.cancel()
        del self._table[neighbour.link]

    def change(self, neighbour: Neighbour, news: LinkNews, cause: Cause = Cause.UNANSWERED) -> None:
        before, link = neighbour.state, neighbour.link
        state = TRANSITIONS.get((before, news))
        if state is None:
            return
        neighbour.state, neighbour.up = state, state in CARRYING
        if not neighbour.up:
            neighbour.etx, neighbour.usual_etx = INFINITY, inf
            self._note_quality(neighbour, INFINITY)
            self._node.emit(NeighbourLost(link, cause))
            self.went_down(link, cause)
        elif before not in CARRYING:
            self._rate(neighbour)
            self._node.emit(NeighbourUp(link))
            self.came_up(link)
        elif state is LinkState.SUSPECT:
            self._node.emit(LinkSuspected(link))
            self.suspected(link)
        elif before is LinkState.SUSPECT:
            self.cleared(link)

    def heard(self, neighbour: Neighbour) -> None:
        neighbour.heard_at = self._node.now
        if neighbour.state is LinkState.DOWN:
            self.review(neighbour)

    def count_silence(self, neighbour: Neighbour) -> None:
        """A suspect neighbour may be paused. Its next probe's ID will show what was lost."""
        node = self._node
        if neighbour.state is not LinkState.SUSPECT and (
            neighbour.measure.record_silence(node.now - 2 * node.lag_s) or not neighbour.up
        ):
            self.review(neighbour)

    def review(self, neighbour: Neighbour) -> None:
        """Act on what probes or HELLOs say of the link."""
        now, due = self._node.now, self._silent_at(neighbour)
        etx = self._measured_etx(neighbour)
        if now < due and etx != INFINITY:
            if not neighbour.up:
                self.change(neighbour, LinkNews.PROBED)
        elif not neighbour.watched:
            self.change(neighbour, LinkNews.SILENT, Cause.ONE_WAY if now < due else Cause.SILENT)
        if neighbour.up:
            self._rate(neighbour, etx)
        if not neighbour.up or due <= now:
            due = self._forget_at(neighbour)
        if not neighbour.timer.pending or neighbour.timer.due > due:
            neighbour.timer.cancel()
            neighbour.timer = self._node.timers.at(due, lambda: self._time_out(neighbour))

    def degrade(self, neighbour: Neighbour, delivery: float, *, told: bool = False) -> None:
        """Only this share of round trips succeeds: the probes' history is void."""
        delivery = max(delivery, UNIT / LAST_RESORT_ETX)
        etx = link_etx(delivery, 1.0)
        if neighbour.up and neighbour.usual_etx < etx:
            for direction in (neighbour.measure.forward, neighbour.measure.reverse):
                direction.restart(sqrt(delivery), PROBE_WINDOW)
            self._worsen(neighbour, etx, told=told)
            self._node.emit(LinkDegraded(neighbour.link, etx))

    @property
    def moving(self) -> bool:
        return self._node.now < self._changes[0][0] + CHANGES_WITHIN_S

    def is_retried(self, neighbour: Neighbour) -> bool:
        """Whether the link layer repeats a lost unicast frame."""
        interface = self._node.interfaces.get(neighbour.link.interface)
        return interface is not None and interface.retries

    def is_poor(self, link: Link) -> bool:
        neighbour = self._table.get(link)
        return neighbour is not None and neighbour.etx > POOR_ETX

    def has_worsened(self, neighbour: Neighbour, cost: float, before: float) -> bool:
        """Among moving nodes, costs vary too much to send traffic elsewhere for less."""
        return cost > before * (MOVING_WORSE if self.moving and neighbour.watched else WORSE)

    def excuse_silence(self, stalled_s: float) -> None:
        """This node heard nothing for so long, through no fault of its links."""
        for neighbour in self._table.values():
            neighbour.heard_at += stalled_s
            neighbour.measure.skip(stalled_s)

    def pass_over_probe(self, link: Link) -> None:
        """It came, but this node had no time to read it."""
        if neighbour := self._table.get(link):
            arrived_at = self._node.now - self._node.waited_s
            neighbour.heard_at = max(neighbour.heard_at, arrived_at)
            neighbour.measure.pass_over(arrived_at)

    def record_round_trip(self, link: Link, sent_at: float) -> None:
        now, neighbour = self._node.now, self._table.get(link)
        if neighbour:
            sample_s = max(now - self._node.waited_s - sent_at, 0)
            neighbour.round_trip.record(now, sample_s)
            self._queueing.record(now, sample_s - neighbour.round_trip.least_s)

    def timeout_s(self, neighbour: Neighbour) -> float:
        """How long an answer may take. Without news of the link, this node's queue is the guide."""
        now, own = self._node.now, neighbour.round_trip
        lag_s = ROUND_TRIP_LAGS * self._node.lag_s
        if own.is_fresh(now) or not self._queueing.is_fresh(now):
            return own.timeout_s + lag_s
        return max(own.timeout_s, self._queueing.timeout_s) + lag_s

    @property
    def queueing_s(self) -> float:
        """How long a message may wait in this node's queue if that is congested, or else 0."""
        return self._queueing.timeout_s if self._queueing.is_congested(self._node.now) else 0.0

    def _measured_etx(self, neighbour: Neighbour) -> int:
        policy = self._node.policy
        return neighbour.measure.etx(smoothed=policy.uses.long_memory) if policy.probes else UNIT

    def _rate(self, neighbour: Neighbour, measured: int | None = None) -> None:
        etx = measured or self._measured_etx(neighbour)
        if not self._node.policy.uses.long_memory:
            neighbour.etx = neighbour.usual_etx = etx
            return
        now = self._node.now
        self._note_quality(neighbour, etx)
        if self.moving:
            etx = max(etx, neighbour.measure.recent_etx(now - ROUND_TRIP_LAGS * self._node.lag_s))
        etx, usual = min(etx, LAST_RESORT_ETX), neighbour.usual_etx
        if self.has_worsened(neighbour, etx, usual):
            self._worsen(neighbour, etx)
            return
        neighbour.usual_etx = etx if etx < usual else usual + USUAL_GAIN * (etx - usual)
        neighbour.etx = max(etx, neighbour.least_etx) if now < neighbour.least_until else etx

    def _note_quality(self, neighbour: Neighbour, etx: int) -> None:
        """On a still mesh, good links do not come and go."""
        if neighbour.was_good and etx > FADED_ETX:
            neighbour.was_good, neighbour.arriving = False, True
        elif neighbour.arriving and etx < ARRIVED_ETX:
            neighbour.arriving = False
        else:
            neighbour.was_good |= etx < GOOD_ETX and len(neighbour.measure.window) == PROBE_WINDOW
            return
        if self._node.policy.uses.motion and neighbour.link != self._changes[-1][1]:
            self._changes.append((self._node.now, neighbour.link))

    def _worsen(self, neighbour: Neighbour, etx: int, *, told: bool = False) -> None:
        trend = min(etx / neighbour.usual_etx, MOST_TREND) if self._node.policy.uses.trend else 1
        neighbour.etx = neighbour.least_etx = min(round(etx * trend), LAST_RESORT_ETX)
        # On Wi-Fi, once may be collisions, and both ends reacting to those costs TCP a tenth.
        sure = self._node.now < neighbour.least_until or not self.is_retried(neighbour)
        neighbour.usual_etx = etx
        neighbour.least_until = self._node.now + PROBE_WINDOW * neighbour.measure.interval_s
        if sure and not told:
            self.found_worse(neighbour)
        self.worsened(neighbour.link)

    def _silent_at(self, neighbour: Neighbour) -> float:
        """RFC 3561 §6.9; with a long memory, a lossy link may be silent for longer."""
        if not neighbour.beacons:
            return self._forget_at(neighbour)
        measure = neighbour.measure
        probes = measure.silence_limit if self._node.policy.uses.long_memory else ALLOWED_HELLO_LOSS
        return neighbour.heard_at + (probes * (1 + JITTER) + JITTER) * measure.interval_s

    def _forget_at(self, neighbour: Neighbour) -> float:
        return neighbour.heard_at + FORGET_AFTER_PROBES * neighbour.measure.interval_s

    def _time_out(self, neighbour: Neighbour) -> None:
        if self._node.now >= self._forget_at(neighbour):
            self.remove(neighbour, Cause.SILENT)
        else:
            self.review(neighbour)

    def _evict_for(self, link: Link) -> bool:
        """Make room at the cost of a link that is down, heard once, or poor; never one in use."""
        now = self._node.now
        run = (self._newcomers.get(link, now) or 0) + 1
        interval_s = self._node.policy.settings.probe_interval
        self._newcomers.put(link, run, now, (1 + 5 * JITTER) * interval_s)
        spare = [each for each in self._table.values() if not each.watched]
        passing = (e for e in spare if not e.up or (self._node.policy.probes and e.measure.is_new))
        victim = next(passing, None)
        if victim is None and run >= PROVING_PROBES:
            lossy = (e for e in spare if e.etx > EVICTABLE_ETX)
            victim = max(lossy, key=lambda e: e.etx, default=None)
        if victim:
            self.remove(victim, Cause.EVICTED)
        return victim is not None
