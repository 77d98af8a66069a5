"""The neighbour table: which links exist, whether they work, and what they cost.

It is apart from the route table: hearing a neighbour does not make the direct link the route.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import inf, sqrt

from etxd.protocol.addresses import Link
from etxd.protocol.events import Cause, LinkDegraded, NeighbourLost, NeighbourUp
from etxd.protocol.link.measure import JITTER, LinkMeasure
from etxd.protocol.link.roundtrip import RoundTrip
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, PROBE_WINDOW, UNIT, link_etx
from etxd.protocol.policy import ALLOWED_HELLO_LOSS
from etxd.protocol.signals import Signal
from etxd.protocol.timers import IDLE, Timer

FORGET_AFTER_PROBES = 45
# For a check to be answered, when probes say that a link is gone. It may wait in two full queues.
DOUBT_GRACE_S = 2.5
URGENT_GRACE_S = 0.4  # traffic depends on the link, and nothing at all is heard from it
ANSWER_HOLDS_PROBES = 5
DOUBTED_ETX = 100 * UNIT


@dataclass(slots=True, eq=False)
class Neighbour:
    link: Link
    heard_at: float
    measure: LinkMeasure
    round_trip: RoundTrip
    up: bool = False
    etx: int = INFINITY
    boot_id: int | None = None
    beacons: bool = False  # it sends probes or HELLOs, so its silence means something
    extended: bool = False  # it has used etxd's extensions, so it answers checks and tokens
    broken: bool = False  # until it answers a check: its probes alone prove only one direction
    suspect_until: float = -inf  # takes no new route, but keeps those it has
    blacklisted_until: float = -inf
    answered_at: float = -inf  # a check: the link works both ways, whatever probes say
    doubted_at: float = -inf
    least_etx: int = 0  # what checks measured, until probes have caught up
    least_etx_until: float = -inf
    watched: bool = False
    timer: Timer = field(default=IDLE)

    @property
    def delivery(self) -> float:
        """The chance of a round trip."""
        return UNIT / self.etx


class Neighbours:
    def __init__(self, node: LocalNode, carries_routes: Callable[[Link], object]) -> None:
        self._node = node
        self._carries_routes = carries_routes
        self._table: dict[Link, Neighbour] = {}
        self._round_trip = RoundTrip()  # over all links
        self.get = self._table.get
        self.came_up: Signal[[]] = Signal()
        self.went_down: Signal[[Link, Cause]] = Signal()
        self.doubted: Signal[[Neighbour, float]] = Signal()

    def __iter__(self) -> Iterator[Neighbour]:
        return iter(list(self._table.values()))

    def add(self, link: Link) -> Neighbour | None:
        """None if the table is full of neighbours that have a better claim."""
        node = self._node
        if len(self._table) >= node.policy.settings.max_neighbors and not self._evict():
            return None
        measure = LinkMeasure(node.now, 1.0)
        neighbour = Neighbour(link, node.now, measure, RoundTrip())
        self._table[link] = neighbour
        return neighbour

    def heard(self, neighbour: Neighbour) -> None:
        neighbour.heard_at = self._node.now
        if not neighbour.up:
            self.review(neighbour)

    def review(self, neighbour: Neighbour) -> None:
        """Derive the link's state and ETX from all that is known, and act on a change."""
        node = self._node
        etx = (
            neighbour.measure.etx(smoothed=node.policy.long_memory) if node.policy.probes else UNIT
        )
        due = self._silent_at(neighbour)
        gone = Cause.SILENT if node.now >= due else Cause.ONE_WAY if etx == INFINITY else None
        if gone and self._may_only_be_jammed(neighbour, gone):
            gone, etx, due = None, DOUBTED_ETX, node.now + URGENT_GRACE_S
        if gone or neighbour.broken:
            self._lose(neighbour, gone or Cause.UNANSWERED)
        else:
            # A flow that fills a link also collides with its probes, and would chase itself off.
            if neighbour.round_trip.is_loaded(node.now) and neighbour.watched:
                etx = min(etx, neighbour.etx)
            neighbour.etx = max(etx, neighbour.least_etx * (node.now < neighbour.least_etx_until))
            if not neighbour.up:
                neighbour.up = True
                node.emit(NeighbourUp(neighbour.link))
                self.came_up()
        due = due if neighbour.up else self._forget_at(neighbour)
        if not neighbour.timer.pending or neighbour.timer.due > due:
            neighbour.timer.cancel()
            neighbour.timer = node.timers.at(due, lambda: self._time_out(neighbour))

    def fail(self, neighbour: Neighbour, cause: Cause) -> None:
        neighbour.broken = self._node.policy.long_memory and neighbour.extended
        self._lose(neighbour, cause)

    def remove(self, neighbour: Neighbour, cause: Cause) -> None:
        self._lose(neighbour, cause)
        neighbour.timer.cancel()
        del self._table[neighbour.link]

    def degrade(self, neighbour: Neighbour, delivery: float) -> None:
        """Checks show that only this share of round trips succeeds: the probes' history is void."""
        node, measure = self._node, neighbour.measure
        etx = link_etx(delivery, 1.0)
        if not neighbour.etx < etx < INFINITY:
            return
        for direction in (measure.forward, measure.reverse):
            direction.restart(sqrt(delivery), PROBE_WINDOW)
        neighbour.least_etx = etx
        neighbour.least_etx_until = node.now + PROBE_WINDOW * measure.interval_s
        self.review(neighbour)
        node.emit(LinkDegraded(neighbour.link, neighbour.etx))

    def record_round_trip(self, link: Link, sent_at: float) -> None:
        now, neighbour = self._node.now, self._table.get(link)
        for round_trip in (
            (neighbour.round_trip, self._round_trip) if neighbour else (self._round_trip,)
        ):
            round_trip.record(now, now - sent_at)

    def timeout_s(self, neighbour: Neighbour) -> float:
        """How long an answer may take. All links share this node's queue and its channel."""
        now, own = self._node.now, neighbour.round_trip
        if self.congested or (self._round_trip.is_fresh(now) and not own.is_fresh(now)):
            return max(own.timeout_s, self._round_trip.timeout_s)
        return own.timeout_s

    @property
    def congested(self) -> bool:
        """Then frames are lost to collisions and full queues, and more messages make it worse."""
        return self._round_trip.is_congested(self._node.now)

    @property
    def queueing_s(self) -> float:
        """How long a message may wait in this node's queue, if that is congested."""
        return self._round_trip.timeout_s if self.congested else 0.0

    def _may_only_be_jammed(self, neighbour: Neighbour, cause: Cause) -> bool:
        """Hidden senders can drown every broadcast, while unicast with its retries still passes."""
        node = self._node
        if not (node.policy.long_memory and neighbour.up and neighbour.extended):
            return False
        holds_s = ANSWER_HOLDS_PROBES * neighbour.measure.interval_s
        if node.now < neighbour.answered_at + holds_s:
            return True
        urgent = cause is Cause.SILENT and neighbour.watched
        grace_s = URGENT_GRACE_S if urgent else DOUBT_GRACE_S
        if node.now > neighbour.doubted_at + holds_s:
            neighbour.doubted_at = node.now
            self.doubted(neighbour, grace_s / 2)
        return node.now < neighbour.doubted_at + grace_s

    def _lose(self, neighbour: Neighbour, cause: Cause) -> None:
        if neighbour.up:
            neighbour.up, neighbour.etx = False, INFINITY
            self._node.emit(NeighbourLost(neighbour.link, cause))
            self.went_down(neighbour.link, cause)

    def _silent_at(self, neighbour: Neighbour) -> float:
        """RFC 3561 §6.9; with the quality rules, a lossy link may be silent for longer."""
        if not neighbour.beacons:
            return self._forget_at(neighbour)
        measure = neighbour.measure
        probes = measure.silence_limit if self._node.policy.long_memory else ALLOWED_HELLO_LOSS
        return neighbour.heard_at + (probes * (1 + JITTER) + JITTER) * measure.interval_s

    def _forget_at(self, neighbour: Neighbour) -> float:
        return neighbour.heard_at + FORGET_AFTER_PROBES * neighbour.measure.interval_s

    def _time_out(self, neighbour: Neighbour) -> None:
        if self._node.now >= self._forget_at(neighbour):
            self.remove(neighbour, Cause.SILENT)
        else:
            self.review(neighbour)

    def _evict(self) -> bool:
        """Make room at the cost of a link that is down or heard once, and carries no route."""
        for neighbour in self._table.values():
            passing = not neighbour.up or sum(neighbour.measure.window) < 2
            if passing and not self._carries_routes(neighbour.link):
                self.remove(neighbour, Cause.EVICTED)
                return True
        return False
