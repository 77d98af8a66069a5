"""Care of the routes that carry traffic: lifetimes, repair, and the search for better ones."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from etxd.protocol.actions import Refuse, Release
from etxd.protocol.addresses import Address, Link
from etxd.protocol.events import Cause, Purpose
from etxd.protocol.numbers import INFINITY
from etxd.protocol.routes import Route
from etxd.protocol.rules import MAX_REPAIR_SHARE
from etxd.protocol.timers import IDLE, Timer

if TYPE_CHECKING:
    from etxd.protocol.node import Node

IN_USE_S = 2.5  # the host reports traffic about once a second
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


class Upkeep:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._renewals: dict[Address, _Renewal] = {}
        self._costs_before_repair: dict[Address, int] = {}

    def note_use(self, route: Route, *, sent: bool) -> None:
        """RFC 3561 §6.2: a route that carries packets stays."""
        node = self._node
        node.routes.extend(route, node.rules.route_timeout_s)
        route.used_until = node.now + IN_USE_S * node.rules.scale
        if sent:
            route.sent_until = route.used_until
        if not node.rules.tuned:
            return
        node.watch.use(route.link)
        self._check_cost(route)
        if sent and route.destination not in self._renewals:
            self._restart_renewals(route.destination, FIRST_RENEWAL_S * node.rules.scale)

    def note_source(self, route: Route) -> None:
        """RFC 3561 §6.2: so does the way back."""
        node = self._node
        node.routes.extend(route, node.rules.route_timeout_s)
        route.heard_until = node.now + IN_USE_S * node.rules.scale

    def need_route(self, source: Address, destination: Address) -> None:
        node = self._node
        route, originates = node.routes.get(destination), node.originates(source)
        if destination in node.addresses or not node.in_mesh(destination):
            node.emit(Refuse(destination, notify=True))
        elif route and route.valid:
            node.emit(Release(destination))
        elif originates:
            node.searches.start(destination, Purpose.TRAFFIC, source)
        elif destination in node.searches:
            return
        elif route and node.now < route.repairable_until and self._may_repair(route):
            self._repair(route)
        else:
            node.wait_longer()
            node.errors.report_no_route(destination)
            node.emit(Refuse(destination, notify=False))

    def route_was_taken(self, route: Route) -> None:
        """RFC 3561 §6.12: if a repair made the route worse, its sources may do better."""
        node = self._node
        if node.now < route.used_until:
            node.watch.use(route.link)
        before = self._costs_before_repair.pop(route.destination, None)
        if before is not None and node.routes.cost(route) > before:
            node.errors.report([route], no_delete=True)

    def search_ended(self, destination: Address) -> None:
        self._costs_before_repair.pop(destination, None)

    def link_suspected(self, link: Link) -> None:
        """Look for a way round, but keep the route: the link may only be congested."""
        node = self._node
        for route in node.routes.through(link):
            if node.now < route.sent_until:
                node.searches.start(route.destination, Purpose.REPAIR)
            elif node.now < route.used_until and self._may_repair(route):
                self._repair(route)

    def link_cleared(self, link: Link) -> None:
        for route in self._node.routes.through(link):
            route.repair_tried = False
            self._node.searches.found(route)

    def link_worsened(self, link: Link) -> None:
        for route in self._node.routes.through(link):
            if self._node.now < route.used_until:
                self._check_cost(route)

    def link_went_down(self, link: Link, cause: Cause) -> None:
        """RFC 3561 §6.11, case (i)."""
        node = self._node
        lost = node.routes.through(link)
        for route in lost:
            node.routes.invalidate(route, cause)
        self.replace(lost)
        for route in lost:
            if node.now < route.used_until and self._may_repair(route):
                self._repair(route)
        node.errors.report(route for route in lost if route.destination not in node.searches)

    def replace(self, lost: Iterable[Route]) -> None:
        """Search at once for lost routes that this node's own traffic will need."""
        node = self._node
        for route in lost:
            if node.rules.tuned and node.now < route.sent_until:
                node.searches.start(route.destination, Purpose.TRAFFIC)
                self._restart_renewals(route.destination, FIRST_RENEWAL_S * node.rules.scale)

    def look_again(self, route: Route) -> None:
        """The route has got worse, or a better one is in sight: have its sources search again."""
        node = self._node
        key = ("look again", route.destination)
        if not node.buckets.allow(key, node.now, LOOK_AGAIN_RATE / node.rules.scale, 0.5):
            return
        node.errors.report([route], no_delete=True)
        if node.now < route.sent_until and node.rules.tuned:
            self._restart_renewals(route.destination, 0).urgent = True

    def postpone(self, destination: Address) -> None:
        """The other end has renewed the path, which serves both directions."""
        if renewal := self._renewals.get(destination):
            self._schedule(destination, renewal, renewal.interval_s * (1 + RENEWAL_JITTER))

    def _may_repair(self, route: Route) -> bool:
        rules = self._node.rules
        near = route.hops <= MAX_REPAIR_SHARE * rules.net_diameter
        return rules.local_repair and near and not route.repair_tried

    def _repair(self, route: Route) -> None:
        if route.destination not in self._node.searches:
            self._costs_before_repair[route.destination] = route.advertised + route.link_cost
            self._node.searches.repair(route)

    def _check_cost(self, route: Route) -> None:
        cost = self._node.neighbours.cost(route.link, route.destination)
        if COST_RISE * route.link_cost < cost < INFINITY and not self._node.neighbours.congested:
            route.link_cost = cost
            self.look_again(route)

    def _restart_renewals(self, destination: Address, delay_s: float) -> _Renewal:
        first_use_until = self._node.now + (IN_USE_S + ONE_REPORT_S) * self._node.rules.scale
        renewal = self._renewals.setdefault(destination, _Renewal(0, first_use_until))
        renewal.interval_s = FIRST_RENEWAL_S * self._node.rules.scale
        self._schedule(destination, renewal, delay_s)
        return renewal

    def _schedule(self, destination: Address, renewal: _Renewal, delay_s: float) -> None:
        renewal.timer.cancel()
        renewal.timer = self._node.after(delay_s, lambda: self._renew(destination, renewal))

    def _renew(self, destination: Address, renewal: _Renewal) -> None:
        node, rules = self._node, self._node.rules
        route = node.routes.valid(destination)
        if route is None or not rules.tuned:
            del self._renewals[destination]
            return
        quiet_s = QUIET_S * rules.scale
        lasting = renewal.urgent or route.sent_until > renewal.first_use_until
        if node.now >= route.sent_until or not lasting or destination in node.searches:
            self._schedule(destination, renewal, rules.scale)
        elif self._should_wait(renewal, quiet_s) or not node.searches.renew(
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
        node, cost = self._node, self._node.routes.cost(route)
        if cost < renewal.best_cost or node.now > renewal.best_cost_at + DETOUR_MEMORY_S:
            renewal.best_cost, renewal.best_cost_at = cost, node.now
        most_s = node.rules.settings.renewal_interval * node.rules.scale
        if node.neighbours.congested:
            renewal.interval_s = most_s
            return most_s
        return most_s / RENEWAL_BACKOFF if cost > DETOUR * renewal.best_cost else most_s

    def _should_wait(self, renewal: _Renewal, quiet_s: float) -> bool:
        busy = self._node.now < self._node.searches.last_request_at + quiet_s
        return busy and renewal.waits < MOST_QUIET_WAITS

    def _to_beat(self, route: Route, renewal: _Renewal) -> int:
        """Flood only as far as a clearly cheaper path could go, unless the cost is in doubt."""
        routes = self._node.routes
        cost = routes.cost(route)
        if renewal.urgent or renewal.last_sequence == route.sequence or cost == INFINITY:
            return INFINITY
        return cost - round(routes.margin(cost, routes.etx(route), route.hops) / 2)
