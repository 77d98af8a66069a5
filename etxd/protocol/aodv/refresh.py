"""Renewal: a source that keeps sending looks for a better route now and then."""

from dataclasses import dataclass

from etxd.protocol.addresses import Address
from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.aodv.rerr import RerrSender
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.metric.base import Metric
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY
from etxd.protocol.policy import IN_USE_S
from etxd.protocol.table.routes import Route, RouteTable
from etxd.protocol.timers import IDLE, Timer

ONE_REPORT_S = 1.5  # a single packet can show in reports this far apart
FIRST_RENEWAL_S = 1.0
RENEWAL_BACKOFF = 3
DETOUR = 1.15  # a route this much dearer than it lately was may heal, so it is renewed more often
DETOUR_MEMORY_S = 300.0
RENEWAL_JITTER = 0.2
# Floods of one originator share the reverse route, so a renewal is best made on its own.
QUIET_S = 0.3
MOST_QUIET_WAITS = 8
COST_RISE = 1.5  # a link this much dearer than when it was chosen is worth a new search
LOOK_AGAIN_RATE = 2.0  # a second for each destination


@dataclass(slots=True)
class _Renewal:
    interval_s: float
    first_use_until: float  # one packet alone is not worth a second flood
    last_sequence: int | None = None  # when the last one left; a reply changes it
    best_cost: int = INFINITY
    best_cost_at: float = 0.0
    urgent: bool = False
    waits: int = 0
    timer: Timer = IDLE


class Refresh:
    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        metric: Metric,
        routes: RouteTable,
        rerr: RerrSender,
        discoveries: Discoveries,
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._metric = metric
        self._routes = routes
        self._rerr = rerr
        self._discoveries = discoveries
        self._renewals: dict[Address, _Renewal] = {}

    def note_sending(self, route: Route) -> None:
        if route.destination not in self._renewals:
            self.restart(route.destination, FIRST_RENEWAL_S)

    def seek_better_route(self, route: Route) -> None:
        """The route has got worse, or a better one is in sight: have its sources search again."""
        node = self._node
        key = ("look again", route.destination)
        if not node.buckets.allow(key, node.now, LOOK_AGAIN_RATE, 0.5):
            return
        self._rerr.report([route], no_delete=True)
        if node.now < route.sent_until and node.policy.refresh:
            self.restart(route.destination, 0).urgent = True

    def postpone(self, destination: Address) -> None:
        """The other end has renewed the path, which serves both directions."""
        if renewal := self._renewals.get(destination):
            self._schedule(destination, renewal, renewal.interval_s * (1 + RENEWAL_JITTER))

    def check_cost(self, route: Route) -> None:
        cost = self._metric.cost(route.link, route.destination)
        if COST_RISE * route.link_cost < cost < INFINITY and not self._neighbours.congested:
            route.link_cost = cost
            self.seek_better_route(route)

    def restart(self, destination: Address, delay_s: float) -> _Renewal:
        first_use_until = self._node.now + (IN_USE_S + ONE_REPORT_S)
        renewal = self._renewals.setdefault(destination, _Renewal(0, first_use_until))
        renewal.interval_s = FIRST_RENEWAL_S
        self._schedule(destination, renewal, delay_s)
        return renewal

    def _schedule(self, destination: Address, renewal: _Renewal, delay_s: float) -> None:
        renewal.timer.cancel()
        renewal.timer = self._node.after(delay_s, lambda: self._renew(destination, renewal))

    def _renew(self, destination: Address, renewal: _Renewal) -> None:
        node, policy = self._node, self._node.policy
        route = self._routes.valid(destination)
        if route is None or not policy.refresh:
            del self._renewals[destination]
            return
        quiet_s = QUIET_S
        lasting = renewal.urgent or route.sent_until > renewal.first_use_until
        if node.now >= route.sent_until or not lasting or destination in self._discoveries:
            self._schedule(destination, renewal, 1.0)
        elif self._should_wait(renewal, quiet_s) or not self._discoveries.renew(
            route, self._to_beat(route, renewal)
        ):
            renewal.waits += 1
            self._schedule(destination, renewal, quiet_s * node.random.uniform(0.3, 1))
        else:
            renewal.last_sequence, renewal.urgent, renewal.waits = route.sequence, False, 0
            most_s = self._longest_interval_s(route, renewal)
            renewal.interval_s = min(RENEWAL_BACKOFF * renewal.interval_s, most_s)
            delay_s = renewal.interval_s * node.random.uniform(1 - RENEWAL_JITTER, 1)
            self._schedule(destination, renewal, delay_s)

    def _longest_interval_s(self, route: Route, renewal: _Renewal) -> float:
        node, cost = self._node, self._routes.cost(route)
        if cost < renewal.best_cost or node.now > renewal.best_cost_at + DETOUR_MEMORY_S:
            renewal.best_cost, renewal.best_cost_at = cost, node.now
        most_s = node.policy.settings.renewal_interval
        if self._neighbours.congested:
            renewal.interval_s = most_s
            return most_s
        return most_s / RENEWAL_BACKOFF if cost > DETOUR * renewal.best_cost else most_s

    def _should_wait(self, renewal: _Renewal, quiet_s: float) -> bool:
        busy = self._node.now < self._discoveries.last_request_at + quiet_s
        return busy and renewal.waits < MOST_QUIET_WAITS

    def _to_beat(self, route: Route, renewal: _Renewal) -> int:
        """Flood only as far as a clearly cheaper path could go, unless the cost is in doubt."""
        routes = self._routes
        cost = routes.cost(route)
        if renewal.urgent or renewal.last_sequence == route.sequence or cost == INFINITY:
            return INFINITY
        return cost - round(routes.margin(cost, routes.etx(route), route.hops) / 2)
