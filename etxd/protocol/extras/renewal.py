"""Renewal: a source that keeps sending looks for a better route, soon after news and then seldom.

First a RREQ follows the route, and its RREP brings the cost as it is now. Then a flood looks for a
path that clearly beats that cost. It stops where none could, and draws no RREP if there is none.
Where probes show a short way to the destination, a flood of two hops asks for it at once.
"""

from dataclasses import dataclass
from math import inf

from etxd.protocol.addresses import Address, Link
from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.aodv.entries import RreqEntry
from etxd.protocol.aodv.queue import RreqQueue, Wanted
from etxd.protocol.aodv.repair import Repair
from etxd.protocol.events import Cause, Purpose, SearchStarted
from etxd.protocol.extras.pruning import Pruning
from etxd.protocol.limits import Recent, Trickle
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY
from etxd.protocol.policy import IN_USE_S
from etxd.protocol.table.adverts import EtxdAdverts
from etxd.protocol.table.routes import Route, RouteTable
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.transport.budget import Budget

FIRST_RENEWAL_S = 3.0
LASTING_REPORTS = 3  # of traffic, in a row
MISSED_ADVERTS = 2.5
REFRESH_WAIT_S = 1.0
LEAST_GAP_S = 0.5  # between renewals of one route, whatever the news
RENEWAL_RATE = 2.0  # floods of one originator share the reverse route, so they keep apart
DETOUR = 1.15  # a route this much dearer than it lately was may heal, so it is renewed more often
DETOUR_MEMORY_S = 300.0
WORSE, FAR_WORSE = 1.25, 1.5  # a first link, against what it cost when the route was taken
SHORTCUT = 0.8  # of the rank; probes tell of the links between other nodes only roughly
MAX_RENEWALS, RENEWAL_MEMORY_S = 4096, 10.0


@dataclass(slots=True)
class _Flow:
    trickle: Trickle
    reported_at: float = -inf
    reports: float = 0.0
    best_rank: int = INFINITY
    best_rank_at: float = 0.0
    renewed_at: float = -inf
    is_hinted: bool = False  # the route has got worse since
    refreshed: tuple[Link, int] | None = None  # the route's next hop and hops at that time
    refresh: Timer = IDLE  # pending while the RREP along the route is awaited


class Renewals:
    def __init__(
        self,
        node: LocalNode,
        budget: Budget,
        routes: RouteTable,
        adverts: EtxdAdverts,
        queue: RreqQueue,
        discoveries: Discoveries,
        repair: Repair,
        pruning: Pruning,
    ) -> None:
        self._node = node
        self._budget = budget
        self._routes = routes
        self._adverts = adverts
        self._queue = queue
        self._discoveries = discoveries
        self._repair = repair
        self._pruning = pruning
        self._shortcuts: Recent[tuple[Address, Link, int], Trickle] = Recent(MAX_RENEWALS)
        self._flows: Recent[Address, _Flow] = Recent(MAX_RENEWALS)

    def route_used(self, route: Route, sent_packets: float) -> None:
        """Called about once a second for each route that carries packets."""
        now = self._node.now
        self._check_link(route)
        self._check_nearby(route)
        if not sent_packets:
            return
        flow = self._flows.get(route.destination, now) or _Flow(Trickle(now, FIRST_RENEWAL_S))
        self._flows.put(route.destination, flow, now, RENEWAL_MEMORY_S)
        if now > flow.reported_at:  # one packet can show in two reports, so one counts for half
            in_a_row = flow.reports * (now < flow.reported_at + IN_USE_S)
            flow.reports, flow.reported_at = in_a_row + min(sent_packets / 2, 1), now
        if self._adverts.period_s and now < route.heard_until:
            return  # this node's self-adverts serve all who send to it, and they refresh this route
        due = flow.reports >= LASTING_REPORTS and now >= flow.trickle.due_at(self._budget.stretch)
        if self._is_advertised(route):
            due = due and flow.refreshed != (route.link, route.hops)
        if due or flow.is_hinted or now > route.heard_at + self._node.policy.kept_timeout_s:
            self._renew(route, flow)

    def route_taken(self, route: Route) -> None:
        """What a flood has taught is kept for minutes, so N floods serve all N² pairs."""
        if isinstance(key := route.offer.key, int):
            self._routes.keep_alive(route)
            flow = self._flows.get(key, self._node.now)
            if flow and flow.refresh.pending:
                flow.refresh.cancel()
                self._seek_better(route)

    def request_handled(self, entry: RreqEntry) -> None:
        """The other end renews the path, which serves both directions."""
        now = self._node.now
        if entry.own_destinations and entry.is_local:
            flow = self._flows.get(entry.request.originator, now)
            if flow and now < flow.trickle.due_at() + flow.trickle.interval_s / 2:
                flow.trickle.done(now + 1, self._most_s(flow, INFINITY), self._node.random)

    def link_worsened(self, link: Link) -> None:
        """A route that is kept only in case it is needed must be a good one."""
        for route in self._routes.through(link):
            if self._node.now < max(route.used_until, route.heard_until):
                self._check_link(route)
            elif self._routes.link_rank(route.offer) > FAR_WORSE * route.link_cost:
                self._routes.invalidate(route, Cause.WORSENED)

    def link_filled(self, link: Link) -> None:
        """A reservation has taken part of the link: other traffic may do better elsewhere."""
        for route in self._routes.through(link):
            if self._node.now < route.used_until:
                self._repair.tell_sources(route)

    def route_worsened(self, route: Route) -> None:
        if flow := self._flows.get(route.destination, self._node.now):
            flow.is_hinted = True
            flow.trickle.reset()
            self._renew(route, flow)

    def _is_advertised(self, route: Route) -> bool:
        """Then its destination's floods find the better paths, for all of its flows at once."""
        return self._node.now < route.heard_at + MISSED_ADVERTS * route.offer.period_s

    def _check_link(self, route: Route) -> None:
        """The sources are told until they renew, unless this node searches for all of them."""
        rank = self._routes.link_rank(route.offer)
        least = max(WORSE * route.link_cost, route.link_cost + self._routes.margin(route.offer))
        if least < rank < INFINITY:
            if self._is_advertised(route):
                route.link_cost = rank
                self._seek_better(route)
            else:
                self._repair.tell_sources(route)

    def _check_nearby(self, route: Route) -> None:
        """Any node of the route may find that the destination has come near."""
        node, key = self._node, (route.destination, route.link, route.hops)
        if self._pruning.nearby_rank(route.destination) < SHORTCUT * self._routes.rank(route.offer):
            trickle = self._shortcuts.get(key, node.now) or Trickle(-inf, FIRST_RENEWAL_S / 4)
            self._shortcuts.put(key, trickle, node.now, RENEWAL_MEMORY_S)
            if node.now >= trickle.due_at(self._budget.stretch):
                trickle.done(node.now, node.policy.settings.renewal_interval, node.random)
                self._seek_better(route, ttl=2)

    def _renew(self, route: Route, flow: _Flow) -> None:
        node, destination = self._node, route.destination
        soon = node.now < flow.renewed_at + LEAST_GAP_S * self._budget.stretch
        if soon or flow.refresh.pending or destination in self._discoveries:
            return
        if not node.buckets.allow("renewal", node.now, RENEWAL_RATE, 1 / RENEWAL_RATE):
            return
        flow.trickle.done(node.now, self._most_s(flow, self._routes.rank(route.offer)), node.random)
        if flow.is_hinted or not self._is_advertised(route):
            flow.refresh = node.after(REFRESH_WAIT_S, lambda: self._seek_better(route))
        flow.renewed_at, flow.is_hinted, flow.refreshed = node.now, False, (route.link, route.hops)
        self._queue.add(Wanted(destination, ttl=1))

    def _most_s(self, flow: _Flow, rank: int) -> float:
        now, most_s = self._node.now, self._node.policy.settings.renewal_interval
        if rank == INFINITY:
            return most_s
        if rank < flow.best_rank or now > flow.best_rank_at + DETOUR_MEMORY_S:
            flow.best_rank, flow.best_rank_at = rank, now
        return most_s / 3 if rank > DETOUR * flow.best_rank else most_s

    def _seek_better(self, route: Route, ttl: int = 0) -> None:
        node, destination, rank = self._node, route.destination, self._routes.rank(route.offer)
        if route.valid and rank < INFINITY and destination not in self._discoveries:
            ttl = ttl or node.policy.net_diameter
            to_beat = round(rank - self._routes.margin(route.offer))
            node.emit(SearchStarted(destination, Purpose.RENEWAL, 1, ttl))
            self._queue.add(Wanted(destination, ttl=ttl, carry=route.carries, to_beat=to_beat))
