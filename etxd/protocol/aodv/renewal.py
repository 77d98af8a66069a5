"""Renewal: a source that keeps sending looks for a better route now and then."""

from dataclasses import dataclass

from etxd.protocol.addresses import Address, Link
from etxd.protocol.aodv.audience import renewal_to_beat
from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.aodv.entries import RreqEntry
from etxd.protocol.aodv.queue import RreqQueue, Wanted
from etxd.protocol.aodv.rerr import RerrSender
from etxd.protocol.events import Cause, Purpose, SearchStarted
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.metric.base import Metric
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY
from etxd.protocol.table.routes import Route, RouteTable
from etxd.protocol.table.sequence import OwnSequence

FIRST_RENEWAL_S = 1.0
BACKOFF = 3
JITTER = 0.2
LASTING_REPORTS = 3  # of traffic, in a row
DETOUR = 1.15  # a route this much dearer than it lately was may heal, so it is renewed more often
DETOUR_MEMORY_S = 300.0
URGENT_RATE = 2.0  # a second for each destination
RENEWAL_RATE = 2.0  # floods of one originator share the reverse route, so they keep apart
MAX_RENEWALS, RENEWAL_MEMORY_S = 4096, 10.0


@dataclass(slots=True)
class _Schedule:
    due: float
    interval_s: float = FIRST_RENEWAL_S
    best_cost: int = INFINITY
    best_cost_at: float = 0.0


class Renewals:
    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        metric: Metric,
        routes: RouteTable,
        own: OwnSequence,
        rerr: RerrSender,
        queue: RreqQueue,
        discoveries: Discoveries,
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._metric = metric
        self._routes = routes
        self._own = own
        self._rerr = rerr
        self._queue = queue
        self._discoveries = discoveries
        self._schedules: Recent[Address, _Schedule] = Recent(MAX_RENEWALS)

    def note_use(self, route: Route, *, sent: bool) -> None:
        """Called about once a second for each route that carries packets."""
        node = self._node
        if not node.policy.uses.renewals:
            return
        self._check_cost(route)
        if not sent:
            return
        if route.sent_reports < LASTING_REPORTS:
            if node.now > route.issued_at + node.policy.kept_timeout_s:
                self._ask(route)
            return
        renewal = self._renewal_of(route)
        # Adverts of either end do the same job, for all of its flows at once.
        advertised = node.now < route.advertised_until or (self._own.period_s and route.kept)
        # Among moving nodes few routes last long enough to repay a flood.
        delay_s = node.policy.settings.renewal_interval if self._neighbours.moving else 0.0
        due = node.now >= renewal.due + delay_s and not advertised
        if due and node.buckets.allow("renewal", node.now, RENEWAL_RATE, 1 / RENEWAL_RATE):
            self._renew(route, renewal)

    def route_was_repaired(self, route: Route, cost_before: int) -> None:
        """RFC 3561 §6.12: if a repair made the route worse, its sources may do better."""
        # Unless a self-advert will update them, or movement will soon undo what they find.
        in_vain = self._node.now < route.advertised_until or self._neighbours.moving
        if self._routes.cost(route) > cost_before and not in_vain:
            self._rerr.report([route], no_delete=True)

    def request_handled(self, entry: RreqEntry) -> None:
        """The other end has renewed the path, which serves both directions."""
        renewal = self._schedules.get(entry.request.originator, self._node.now)
        if renewal and entry.renewal and entry.own_destination is not None:
            renewal.due = self._node.now + renewal.interval_s * (1 + JITTER)

    def link_worsened(self, link: Link) -> None:
        """A route that is kept only in case it is needed must be a good one."""
        for route in self._routes.through(link):
            if self._node.now < route.used_until:
                self._check_cost(route)
            elif route.kept and self._worsened_cost(route):
                self._routes.invalidate(route, Cause.WORSENED)

    def link_filled(self, link: Link) -> None:
        """A reservation has taken part of the link: other traffic may do better elsewhere."""
        for route in self._routes.through(link):
            if self._node.now < route.used_until:
                self.ask_sources(route)

    def ask_sources(self, route: Route) -> None:
        """Have the route's sources search the whole mesh again."""
        node = self._node
        if not self._may_seek(route):
            return
        # The sources of a destination in demand are too many to search: this node does it for them.
        for_all = node.now < min(route.advertised_until, route.used_until)
        if not for_all:
            self._rerr.report([route], no_delete=True)
        if node.policy.uses.renewals and (for_all or node.now < route.sent_until):
            self._ask(route)
            # The first route found may not be the best.
            renewal = self._renewal_of(route)
            renewal.due, renewal.interval_s = node.now + BACKOFF * FIRST_RENEWAL_S, FIRST_RENEWAL_S

    def _seek_better_route(self, route: Route) -> None:
        """The route's first link has got worse.

        Movement worsens links too often for floods, and so do collisions on a lightly used radio.
        """
        nearby = self._neighbours.moving or self._is_light_radio(route.link)
        local = self._discoveries.local_try(route) if nearby else []
        if not local:
            self.ask_sources(route)
        elif self._may_seek(route):
            self._ask(route, ttl=local[0].ttl)

    def _is_light_radio(self, link: Link) -> bool:
        neighbour = self._neighbours.get(link)
        if neighbour is None:
            return False
        return self._node.now >= neighbour.heavy_until and self._neighbours.is_retried(neighbour)

    def _may_seek(self, route: Route) -> bool:
        node = self._node
        return node.buckets.allow(("seek", route.destination), node.now, URGENT_RATE, 0.5)

    def _check_cost(self, route: Route) -> None:
        cost = self._worsened_cost(route)
        if cost and cost < INFINITY:
            route.link_cost = cost
            self._seek_better_route(route)

    def _worsened_cost(self, route: Route) -> int | None:
        """Of the route's first link, if that has worsened since the route was taken."""
        neighbours, neighbour = self._neighbours, self._neighbours.get(route.link)
        cost = self._metric.cost(route.link, route.destination)
        worse = neighbour and neighbours.has_worsened(neighbour, cost, route.link_cost)
        return cost if worse else None

    def _renewal_of(self, route: Route) -> _Schedule:
        now = self._node.now
        renewal = self._schedules.get(route.destination, now) or _Schedule(now)
        self._schedules.put(route.destination, renewal, now, RENEWAL_MEMORY_S)
        return renewal

    def _renew(self, route: Route, renewal: _Schedule) -> None:
        """Flood only as far as a clearly cheaper path could go, unless the cost is in doubt."""
        node, routes = self._node, self._routes
        cost, most_s = routes.cost(route), node.policy.settings.renewal_interval
        if cost == INFINITY:
            self._ask(route)
        else:
            self._ask(route, cost - round(routes.margin(cost, routes.etx(route), route.hops) / 2))
        if cost < renewal.best_cost or node.now > renewal.best_cost_at + DETOUR_MEMORY_S:
            renewal.best_cost, renewal.best_cost_at = cost, node.now
        if cost > DETOUR * renewal.best_cost:
            most_s /= BACKOFF
        renewal.interval_s = min(BACKOFF * renewal.interval_s, most_s)
        renewal.due = node.now + renewal.interval_s * node.random.uniform(1 - JITTER, 1) - 0.5

    def _ask(self, route: Route, to_beat: int = INFINITY, *, ttl: int = 0) -> None:
        """With a `ttl` the RREQ is a local one."""
        node = self._node
        if route.valid and route.destination not in self._discoveries:
            renewal = None if ttl else renewal_to_beat(to_beat)
            ttl, ipv6 = ttl or node.policy.net_diameter, node.now < route.ipv6_until
            node.emit(SearchStarted(route.destination, Purpose.RENEWAL, 1, ttl))
            self._queue.add(Wanted(route.destination, ipv6=ipv6, ttl=ttl, renewal=renewal))
