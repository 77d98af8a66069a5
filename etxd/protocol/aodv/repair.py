"""Routes that carry traffic: their lifetimes (RFC 3561 §6.2), breaks (§6.11) and repair (§6.12)."""

from collections.abc import Callable, Iterable

from etxd.protocol.actions import Refuse, Release
from etxd.protocol.addresses import Address, Link
from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.aodv.refresh import FIRST_RENEWAL_S, Refresh
from etxd.protocol.aodv.rerr import RerrSender
from etxd.protocol.events import Cause, Purpose
from etxd.protocol.link.neighbours import Neighbour
from etxd.protocol.link.watch import Watch
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import is_newer
from etxd.protocol.policy import IN_USE_S, MAX_REPAIR_SHARE
from etxd.protocol.table.routes import Route, RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.wire.extensions import Token, find
from etxd.protocol.wire.messages import RouteError


class Upkeep:
    def __init__(
        self,
        node: LocalNode,
        watch: Watch,
        routes: RouteTable,
        own: OwnSequence,
        rerr: RerrSender,
        discoveries: Discoveries,
        refresh: Refresh,
        originates: Callable[[Address], bool],
    ) -> None:
        self._node = node
        self._watch = watch
        self._routes = routes
        self._own = own
        self._rerr = rerr
        self._discoveries = discoveries
        self._refresh = refresh
        self._originates = originates
        self._costs_before_repair: dict[Address, int] = {}

    def note_use(self, route: Route, *, sent: bool) -> None:
        """RFC 3561 §6.2: a route that carries packets stays."""
        node = self._node
        self._routes.extend(route, node.policy.route_timeout_s)
        route.used_until = node.now + IN_USE_S
        if sent:
            route.sent_until = route.used_until
        if not node.policy.refresh:
            return
        self._watch.use(route.link)
        self._refresh.check_cost(route)
        if sent:
            self._refresh.note_sending(route)

    def note_source(self, route: Route) -> None:
        """RFC 3561 §6.2: so does the way back."""
        node = self._node
        self._routes.extend(route, node.policy.route_timeout_s)
        route.heard_until = node.now + IN_USE_S

    def need_route(self, source: Address, destination: Address) -> None:
        node = self._node
        route, originates = self._routes.get(destination), self._originates(source)
        if destination in node.addresses or not node.in_mesh(destination):
            node.emit(Refuse(destination, notify=True))
        elif route and route.valid:
            node.emit(Release(destination))
        elif originates:
            self._discoveries.start(destination, Purpose.TRAFFIC, source)
        elif destination in self._discoveries:
            return
        elif route and node.now < route.repairable_until and self._may_repair(route):
            self._repair(route)
        else:
            node.wait_longer()
            self._rerr.report_no_route(destination)
            node.emit(Refuse(destination, notify=False))

    def route_was_taken(self, route: Route) -> None:
        """RFC 3561 §6.12: if a repair made the route worse, its sources may do better."""
        node = self._node
        if node.now < route.used_until:
            self._watch.use(route.link)
        before = self._costs_before_repair.pop(route.destination, None)
        if before is not None and self._routes.cost(route) > before:
            self._rerr.report([route], no_delete=True)

    def search_ended(self, destination: Address) -> None:
        self._costs_before_repair.pop(destination, None)

    def link_suspected(self, link: Link) -> None:
        """Look for a way round, but keep the route: the link may only be congested."""
        node = self._node
        for route in self._routes.through(link):
            if node.now < route.sent_until:
                self._discoveries.start(route.destination, Purpose.REPAIR)
            elif node.now < route.used_until and self._may_repair(route):
                self._repair(route)

    def link_cleared(self, link: Link) -> None:
        for route in self._routes.through(link):
            route.repair_tried = False
            self._discoveries.found(route)

    def link_worsened(self, link: Link) -> None:
        for route in self._routes.through(link):
            if self._node.now < route.used_until:
                self._refresh.check_cost(route)

    def link_filled(self, link: Link) -> None:
        """A reservation has taken part of the link: other traffic may do better elsewhere."""
        for route in self._routes.through(link):
            if self._node.now < route.used_until:
                self._refresh.seek_better_route(route)

    def link_went_down(self, link: Link, cause: Cause) -> None:
        """RFC 3561 §6.11, case (i)."""
        node = self._node
        lost = self._routes.through(link)
        for route in lost:
            self._routes.invalidate(route, cause)
        self.replace(lost)
        for route in lost:
            if node.now < route.used_until and self._may_repair(route):
                self._repair(route)
        self._rerr.report(route for route in lost if route.destination not in self._discoveries)

    def replace(self, lost: Iterable[Route]) -> None:
        """Search at once for lost routes that this node's own traffic will need."""
        node = self._node
        for route in lost:
            if node.policy.refresh and node.now < route.sent_until:
                self._discoveries.start(route.destination, Purpose.TRAFFIC)
                self._refresh.restart(route.destination, FIRST_RENEWAL_S)

    def receive_rerr(self, error: RouteError, neighbour: Neighbour) -> None:
        """An error counts only from the route's next hop."""
        node = self._node
        # A repeated error can arrive after the route that replaced the lost one.
        may_be_late = find(error.extensions, Token) is not None
        lost = []
        for destination, sequence in error.unreachable:
            route = self._routes.valid(destination)
            if destination in node.addresses and error.no_delete:
                self._own.raise_to(sequence)
            elif route is None or route.link != neighbour.link:
                continue
            elif error.no_delete:
                self._refresh.seek_better_route(route)
            elif not may_be_late or is_newer(sequence, route.sequence):
                self._routes.invalidate(route, Cause.ROUTE_ERROR, sequence)
                lost.append(route)
        self._rerr.report(lost)
        self.replace(lost)

    def _may_repair(self, route: Route) -> bool:
        policy = self._node.policy
        near = route.hops <= MAX_REPAIR_SHARE * policy.net_diameter
        return policy.local_repair and near and not route.repair_tried

    def _repair(self, route: Route) -> None:
        if route.destination not in self._discoveries:
            self._costs_before_repair[route.destination] = route.advertised + route.link_cost
            self._discoveries.repair(route)
