"""What a node does when a route fails: RFC 3561 §6.11's three cases, and local repair (§6.12)."""

from etxd.protocol.addresses import Address, Link, Prefix
from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.aodv.rerr import RerrSender
from etxd.protocol.events import Cause, Purpose
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY, is_newer
from etxd.protocol.signals import Signal
from etxd.protocol.table.routes import Route, RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.wire.extensions import Token, find
from etxd.protocol.wire.messages import RouteError

HINT_RATE = 2.0  # RERRs with the N flag, a second for each destination


class Repair:
    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        routes: RouteTable,
        own: OwnSequence,
        rerr: RerrSender,
        discoveries: Discoveries,
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._routes = routes
        self._own = own
        self._rerr = rerr
        self._discoveries = discoveries
        self._costs_before_repair: dict[Address, int] = {}
        self._failed: dict[Address, bool] = {}  # and whether it was a local repair
        self.worsened: Signal[[Route]] = Signal()  # here or further on

    def link_went_down(self, link: Link, cause: Cause) -> None:
        """RFC 3561 §6.11, case (i): the link to a next hop broke."""
        lost = self._routes.through(link)
        for route in lost:
            self._routes.invalidate(route, cause)
        for route in lost:
            if self._node.now < route.used_until:
                self._repair(route.destination)
        self._rerr.report(route for route in lost if route.destination not in self._discoveries)

    def packet_has_no_route(self, destination: Address, carry: Prefix | None) -> None:
        """RFC 3561 §6.11, case (ii), for another node's packet, unless it can await a repair."""
        self._repair(destination, carry)
        if destination not in self._discoveries and not self._routes.valid(destination):
            self._node.wait_longer()  # §6.13
            self._rerr.report_no_route(destination)

    def receive_rerr(self, error: RouteError, neighbour: Neighbour) -> None:
        """RFC 3561 §6.11, case (iii): a RERR came, which counts only from a route's next hop."""
        # With a token it may be a repeat, and come after the route that replaced the lost one.
        may_be_late = find(error.extensions, Token) is not None
        lost = []
        for destination, sequence in error.unreachable:
            route = self._routes.valid(destination)
            if route is None or route.link != neighbour.link:
                continue
            if error.no_delete:  # §6.12
                self.tell_sources(route)
            elif not (may_be_late and sequence) or is_newer(sequence, route.sequence):
                self._routes.invalidate(route, Cause.ROUTE_ERROR, sequence)
                lost.append(route)
        self._rerr.report(lost)

    def tell_sources(self, route: Route) -> None:
        """RFC 3561 §6.12: the route has got worse, and its sources may do better."""
        node = self._node
        if node.buckets.allow(("hint", route.destination), node.now, HINT_RATE, 1 / HINT_RATE):
            self._rerr.report([route], no_delete=True)
            self.worsened(route)

    def addresses_changed(self) -> None:
        """A destination may have become this node's own address, or have left the mesh."""
        node = self._node
        for route in self._routes:
            own = route.offer.issuer in node.addresses
            if route.valid and (own or not node.in_mesh(route.offer.issuer)):
                self._routes.invalidate(route, Cause.SETTINGS)
                self._rerr.report([route])
            if own:
                self._own.raise_to(route.sequence)

    def link_is_unfit(self, link: Link) -> None:
        """It is suspect, or the neighbour has stopped relaying. Routes in use stay meanwhile."""
        for route in self._routes.through(link):
            if self._routes.cost(route) < INFINITY:
                continue
            if self._node.now < route.used_until:
                self.seek_way_round(route)
            else:
                self._routes.invalidate(route, Cause.UNANSWERED)

    def seek_way_round(self, route: Route) -> None:
        """A relay repairs the route locally, and a source starts a discovery."""
        if self._node.now >= route.sent_until:
            self._repair(route.destination)
        elif route.destination not in self._discoveries:
            self._discoveries.start(route.destination, Purpose.REPAIR)

    def link_cleared(self, link: Link) -> None:
        """The suspect link works after all, so its routes need no repair."""
        for route in self._routes.through(link):
            self._discoveries.found(route)

    def discovery_failed(self, destination: Address, local: bool) -> None:
        route = self._routes.valid(destination)
        neighbour = self._neighbours.get(route.link) if route else None
        if route and neighbour and route.hops > 1 and not neighbour.relays:
            self._routes.invalidate(route, Cause.SETTINGS)
        elif route:
            return
        # Discoveries that began together fail together, and share one RERR.
        if not self._failed:
            self._node.after(0, self._report_failed)
        self._failed[destination] = local

    def discovery_ended(self, destination: Address) -> None:
        before = self._costs_before_repair.pop(destination, INFINITY)
        route = self._routes.valid(destination)
        if route and INFINITY > self._routes.rank(route.offer) > before:
            self.tell_sources(route)

    def _report_failed(self) -> None:
        failed, self._failed = self._failed, {}
        lost = [r for r in map(self._routes.get, failed) if r is not None and not r.valid]
        reported = self._rerr.report(lost)
        for destination, local in failed.items():
            if local and destination not in reported and not self._routes.valid(destination):
                self._rerr.report_no_route(destination)

    def _repair(self, destination: Address, carry: Prefix | None = None) -> None:
        """RFC 3561 §6.12."""
        if self._node.policy.local_repair and destination not in self._discoveries:
            self._discoveries.repair(destination, carry)
            if destination in self._discoveries and (route := self._routes.get(destination)):
                before = route.offer.advertised + route.offer.surcharge + route.link_cost
                self._costs_before_repair[destination] = before
