"""What a node does when a route fails: RFC 3561 §6.11's three cases, and local repair (§6.12)."""

from etxd.protocol.addresses import Address, Link
from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.aodv.renewal import Renewals
from etxd.protocol.aodv.rerr import RerrSender
from etxd.protocol.events import Cause, Purpose
from etxd.protocol.link.neighbours import Neighbour
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import is_newer
from etxd.protocol.table.routes import Route, RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.wire.extensions import Token, find
from etxd.protocol.wire.messages import RouteError


class Repair:
    def __init__(
        self,
        node: LocalNode,
        routes: RouteTable,
        own: OwnSequence,
        rerr: RerrSender,
        discoveries: Discoveries,
        renewals: Renewals,
    ) -> None:
        self._node = node
        self._routes = routes
        self._own = own
        self._rerr = rerr
        self._discoveries = discoveries
        self._renewals = renewals
        self._costs_before_repair: dict[Address, int] = {}
        self._failed: dict[Address, bool] = {}  # and whether it was a local repair

    def link_went_down(self, link: Link, cause: Cause) -> None:
        """RFC 3561 §6.11, case (i): the link to a next hop broke."""
        lost = self._routes.through(link)
        for route in lost:
            self._routes.invalidate(route, cause)
        for route in lost:
            if self._node.now < route.used_until:
                self._repair(route.destination)
        self._rerr.report(route for route in lost if route.destination not in self._discoveries)

    def packet_has_no_route(self, destination: Address, *, ipv6: bool = False) -> bool:
        """RFC 3561 §6.11, case (ii), for another node's packet. True if it may await a repair."""
        node, route = self._node, self._routes.get(destination)
        # A kept route can outlive this node's entry, and its source still counts on a repair.
        repairable = node.policy.uses.kept_routes or (route and node.now < route.repairable_until)
        if destination in self._discoveries or (repairable and self._repair(destination, ipv6)):
            return True
        node.wait_longer()  # §6.13
        self._rerr.report_no_route(destination)
        return False

    def receive_rerr(self, error: RouteError, neighbour: Neighbour) -> None:
        """RFC 3561 §6.11, case (iii): a RERR came, which counts only from a route's next hop."""
        # With a token it may be a repeat, and come after the route that replaced the lost one.
        may_be_late = find(error.extensions, Token) is not None
        lost = []
        for destination, sequence in error.unreachable:
            route = self._routes.valid(destination)
            if destination in self._node.addresses and error.no_delete:
                self._own.raise_to(sequence)  # see RerrSender.remind
            elif route is None or route.link != neighbour.link:
                continue
            elif error.no_delete:  # §6.12
                self._renewals.ask_sources(route)
            elif not may_be_late or is_newer(sequence, route.sequence):
                self._routes.invalidate(route, Cause.ROUTE_ERROR, sequence)
                lost.append(route)
        self._rerr.report(lost)

    def addresses_changed(self) -> None:
        """A destination may have become this node's own address, or have left the mesh."""
        node = self._node
        for route in self._routes:
            own = route.destination in node.addresses
            if route.valid and (own or not node.in_mesh(route.destination)):
                self._routes.invalidate(route, Cause.SETTINGS)
                self._rerr.report([route])
            if own:
                self._own.raise_to(route.sequence)

    def link_suspected(self, link: Link) -> None:
        """A route in use stays until a way round is found: the link may only be slow or paused."""
        for route in self._routes.through(link):
            if self._node.now < route.used_until:
                self.seek_way_round(route)
            elif route.kept:
                self._routes.invalidate(route, Cause.UNANSWERED)

    def seek_way_round(self, route: Route) -> None:
        """A relay repairs the route locally, and a source starts a discovery."""
        destination, now = route.destination, self._node.now
        if now >= route.sent_until:
            self._repair(destination)
        elif destination not in self._discoveries:
            self._discoveries.start(destination, Purpose.REPAIR, ipv6=now < route.ipv6_until)

    def link_cleared(self, link: Link) -> None:
        """The suspect link works after all, so its routes need no repair."""
        for route in self._routes.through(link):
            self._discoveries.found(route)

    def route_was_taken(self, route: Route) -> None:
        if (before := self._costs_before_repair.pop(route.destination, None)) is not None:
            self._renewals.route_was_repaired(route, before)

    def discovery_failed(self, destination: Address, local: bool) -> None:
        route = self._routes.get(destination)
        if route is None or not route.valid:
            # Discoveries that began together fail together, and share one RERR.
            if not self._failed:
                self._node.after(0, self._report_failed)
            self._failed[destination] = local
        elif self._node.now >= route.sent_until and not route.kept:
            self._renewals.ask_sources(route)  # its source may find another way

    def discovery_ended(self, destination: Address) -> None:
        self._costs_before_repair.pop(destination, None)

    def _report_failed(self) -> None:
        failed, self._failed = self._failed, {}
        lost = [r for r in map(self._routes.get, failed) if r is not None and not r.valid]
        reported = self._rerr.report(lost)
        for destination, local in failed.items():
            if local and destination not in reported and not self._routes.valid(destination):
                self._rerr.report_no_route(destination)

    def _repair(self, destination: Address, ipv6: bool = False) -> bool:
        """RFC 3561 §6.12. False unless a local repair begins."""
        policy, route = self._node.policy, self._routes.get(destination)
        far = route is not None and route.hops > policy.max_repair_ttl
        if not policy.local_repair or (far and not policy.uses.kept_routes):
            return False
        if destination in self._discoveries or self._discoveries.has_lately_failed(destination):
            return False
        if route:
            self._costs_before_repair[destination] = route.advertised + route.link_cost
            ipv6 |= self._node.now < route.ipv6_until
        self._discoveries.repair(destination, ipv6=ipv6)
        return destination in self._discoveries
