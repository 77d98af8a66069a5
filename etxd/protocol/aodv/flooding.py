"""Sending and passing on route requests: when, how often, and to whom (RFC 3561 §6.5)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from etxd.protocol.addresses import Address, Link
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbours import Neighbour, Neighbours
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.link.watch import Watch
from etxd.protocol.metric.base import Metric
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, UNIT, newest, successor
from etxd.protocol.table.adverts import Advert, Adverts
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import Renewal
from etxd.protocol.wire.messages import RouteRequest

MAX_FLOODS = 4096
MAX_PASSES = 6  # of one request, each time with a better way back
LEAST_GAIN = 0.02  # a smaller improvement is not worth another broadcast
PLAIN_JITTER_S = 0.010  # neighbours that rebroadcast together would collide
TUNED_JITTER_S = 0.003
DELAY_PER_ETX_S = 0.006  # for each expected retransmission, so that the best copy comes first
MOST_DELAY_S = 0.1
# No packet waits for a renewal, so it can go slowly enough for costs alone to set the order.
RENEWAL_DELAY_PER_ETX_S, MOST_RENEWAL_DELAY_S = 0.02, 0.25
MAX_COPIES = 3  # of one broadcast, which no link layer repeats
MAX_RENEWAL_COPIES = 2  # what one renewal misses, the next may find
MISS_RISK = 0.12  # that a neighbour hears none of them
COPY_GAP_S = 0.025
TENTH = UNIT // 10


def renewal_to_beat(cost: int) -> Renewal:
    tenths = -(-cost // TENTH)
    return Renewal(on_path=False, to_beat=tenths if tenths <= 0xFFFF else 0)


@dataclass(slots=True, eq=False)
class RreqEntry:
    """What this node knows of one request."""

    request: RouteRequest
    renewal: Renewal | None
    ttl: int = 0  # for the copies that leave here
    heard: dict[Link, int] = field(default_factory=dict)  # each neighbour's cost to the originator
    favoured: Link | None = None  # where the path in use comes from
    on_path: bool = False
    handled: bool = False
    passes: int = 0
    passed_cost: int = INFINITY  # in the last broadcast
    routed_cost: int = INFINITY  # in the last copies along routes
    timer: Timer = IDLE


class Flooding:
    def __init__(
        self,
        node: LocalNode,
        outbox: Outbox,
        neighbours: Neighbours,
        unicast: Unicast,
        watch: Watch,
        metric: Metric,
        routes: RouteTable,
        adverts: Adverts,
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._neighbours = neighbours
        self._unicast = unicast
        self._watch = watch
        self._metric = metric
        self._routes = routes
        self._adverts = adverts
        self._recent: Recent[tuple[Address, int], RreqEntry] = Recent(MAX_FLOODS)

    def get(self, request: RouteRequest) -> RreqEntry | None:
        return self._recent.get((request.originator, request.request_id), self._node.now)

    def open(self, request: RouteRequest, renewal: Renewal | None) -> RreqEntry:
        node, flood = self._node, RreqEntry(request, renewal)
        key = (request.originator, request.request_id)
        self._recent.put(key, flood, node.now, node.policy.path_discovery_s)
        return flood

    def originate(self, request: RouteRequest, ttl: int, renewal: Renewal | None) -> None:
        flood = self.open(request, renewal)
        flood.ttl, flood.on_path = ttl, renewal is not None
        self.send_along_routes(flood)
        if renewal and (lag_s := self._neighbours.queueing_s):
            # Or the flood would overtake the copy that waits behind the flow's own packets.
            self.defer(flood, lag_s, lambda: self._broadcast(flood, copy=0))
        else:
            self._broadcast(flood, copy=0)

    def pass_on(self, flood: RreqEntry, link: Link, *, at_once: bool) -> None:
        """`at_once`: the copies that follow routes in use must stay ahead of the flood."""
        if at_once:
            self.send_along_routes(flood)
        if flood.passes < MAX_PASSES:
            self.defer(flood, self.delay_s(flood, link), lambda: self._broadcast(flood, copy=0))

    def delay_s(self, flood: RreqEntry, link: Link) -> float:
        """How long a copy that came over `link` waits here."""
        node = self._node
        neighbour = self._neighbours.get(link)
        if not node.policy.ordered_floods or neighbour is None:
            return node.random.uniform(0, PLAIN_JITTER_S)
        if flood.renewal:
            delay_s = min(RENEWAL_DELAY_PER_ETX_S * neighbour.etx / UNIT, MOST_RENEWAL_DELAY_S)
        else:
            delay_s = min(DELAY_PER_ETX_S * (neighbour.etx - UNIT) / UNIT, MOST_DELAY_S)
        return delay_s + node.random.uniform(0, TUNED_JITTER_S)

    def defer(self, flood: RreqEntry, delay_s: float, action: Callable[[], object]) -> None:
        """Replace what the flood is waiting to do, but never put it off."""
        due = self._node.now + delay_s
        if flood.timer.pending:
            due = min(due, flood.timer.due)
            flood.timer.cancel()
        flood.timer = self._node.timers.at(due, action)

    def send_along_routes(self, flood: RreqEntry) -> None:
        """Unicast where traffic flows, or one lost broadcast would displace a good route."""
        node, request = self._node, flood.request
        if not node.policy.ordered_floods:
            return
        onward = self._routes.valid(request.destination) if flood.on_path else None
        back = self._routes.valid(request.originator)
        flood.routed_cost = self._routes.cost(back) if back else 0
        if back is None:
            links = self._watch.users()
        else:
            links = sorted(link for link in back.precursors if self._watch.is_busy(link))
        if onward and onward.link not in links:
            links.append(onward.link)
        for link in links:
            if back is None or link != back.link:
                self._send_copy(flood, link, on_path=onward is not None and link == onward.link)

    def _send_copy(self, flood: RreqEntry, link: Link, *, on_path: bool) -> None:
        if advert := self._adverts.advertise(flood.request.originator):
            self._unicast.send(self._copy(flood, advert, on_path=on_path), link, flood.ttl)

    def _broadcast(self, flood: RreqEntry, copy: int) -> None:
        node = self._node
        advert = self._adverts.advertise(flood.request.originator)
        if advert is None:
            return
        names = None
        if node.policy.ordered_floods:
            if advert.cost < flood.routed_cost * (1 - LEAST_GAIN):
                self.send_along_routes(flood)
            if copy == 0 and advert.cost > flood.passed_cost * (1 - LEAST_GAIN) and flood.passes:
                copy = 1  # no news, but someone may still lack the last
            waiting = self._waiting_for(flood, advert, copy)
            if not waiting:
                return
            names = sorted({neighbour.link.interface for neighbour in waiting})
            self._plan_next_copy(flood, waiting, copy + 1)
        flood.passes += copy == 0
        flood.passed_cost = advert.cost
        self._outbox.broadcast(self._copy(flood, advert, on_path=False), names, flood.ttl)

    def _waiting_for(self, flood: RreqEntry, advert: Advert, copies_sent: int) -> list[Neighbour]:
        """Neighbours that may have no better way back, and may have missed the copies so far."""
        _node, request, waiting = self._node, flood.request, []
        to_beat = (flood.renewal and flood.renewal.to_beat * TENTH) or INFINITY
        for neighbour in self._neighbours:
            link = neighbour.link
            if not neighbour.up or link.address == request.originator:
                continue
            cost = advert.cost + self._metric.link_cost(neighbour, request.originator)
            least_rest = 0 if link.address == request.destination else self._metric.LEAST_LINK_COST
            if (
                cost + least_rest <= to_beat
                and cost < flood.heard.get(link, INFINITY) * (1 - LEAST_GAIN)
                and (1 - neighbour.measure.forward.ratio) ** copies_sent > MISS_RISK
            ):
                waiting.append(neighbour)
        return waiting

    def _plan_next_copy(self, flood: RreqEntry, waiting: list[Neighbour], copy: int) -> None:
        node = self._node
        doubtful = [
            each for each in waiting if (1 - each.measure.forward.ratio) ** copy > MISS_RISK
        ]
        if self._neighbours.congested:
            return
        if doubtful and copy < (MAX_RENEWAL_COPIES if flood.renewal else MAX_COPIES):
            delay_s = COPY_GAP_S * node.random.uniform(0.8, 1.2)
            flood.timer = node.after(delay_s, lambda: self._broadcast(flood, copy))
        for neighbour in doubtful if copy == MAX_COPIES else ():
            if neighbour.link.address == flood.request.destination:
                self._send_copy(flood, neighbour.link, on_path=False)

    def _copy(self, flood: RreqEntry, advert: Advert, *, on_path: bool) -> RouteRequest:
        node, request = self._node, flood.request
        wanted = None if request.unknown_sequence else request.destination_sequence
        if route := self._routes.get(request.destination):
            # A reply at the stored number would get no further than a route too old to pass on.
            outworn = route.valid and not self._adverts.is_fresh_enough_to_advertise(
                route.issued_at
            )
            needed = successor(route.sequence, outworn)
            wanted = needed if wanted is None else newest(wanted, needed)
        # A young node takes only a fresh number, which only the destination can issue.
        young = node.policy.probes and node.uptime_s < node.policy.delete_period_s
        renewal = (Renewal(on_path, flood.renewal.to_beat),) if flood.renewal else ()
        return replace(
            request,
            destination_only=request.destination_only or young,
            unknown_sequence=wanted is None,
            destination_sequence=wanted or 0,
            originator_sequence=advert.sequence,
            hop_count=advert.hops,
            etx=advert.etx,
            extensions=advert.extensions + renewal,
        )
