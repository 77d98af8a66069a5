"""Sending RERRs (RFC 3561 §6.11). `repair` decides when, and handles those that arrive."""

from collections.abc import Iterable, Sequence

from etxd.protocol.addresses import Address, Link
from etxd.protocol.events import ErrorSent
from etxd.protocol.limits import PerSecond
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.node import LocalNode
from etxd.protocol.policy import REPAIR_GRACE_S
from etxd.protocol.table.routes import NOBODY, Route, RouteTable
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.messages import RouteError

MAX_DESTINATIONS = 160  # in one message, which must fit a 1,500-byte frame with its extensions
NO_ROUTE_RATE = 4.0  # a second for each destination, so that one cannot use up RERR_RATELIMIT


class RerrSender:
    def __init__(
        self,
        node: LocalNode,
        outbox: Outbox,
        neighbours: Neighbours,
        unicast: Unicast,
        routes: RouteTable,
        *,
        repairs_later: bool = False,
    ) -> None:
        self._repairs_later = repairs_later
        self._node = node
        self._outbox = outbox
        self._neighbours = neighbours
        self._unicast = unicast
        self._routes = routes
        self._rate = PerSecond()

    def report(self, routes: Iterable[Route], *, no_delete: bool = False) -> set[Address]:
        """Cases (i) and (iii): tell these routes' users. Returns the destinations told of."""
        node = self._node
        unreachable, links = [], set[Link]()
        for route in routes:
            in_use = node.now < route.used_until + REPAIR_GRACE_S
            # An idle route's users need not be told if a later packet of theirs gets a repair.
            users = set(route.precursors if in_use or not self._repairs_later else ())
            if in_use:  # a route learned from a flood has no precursors
                users.update(self._neighbours.users())
            users = {link for link in users if link != route.link and self._neighbours.get(link)}
            if users:
                unreachable.append((route.destination, route.sequence))
                links |= users
            if not no_delete:
                route.precursors = NOBODY
        for start in range(0, len(unreachable), MAX_DESTINATIONS):
            part = tuple(unreachable[start : start + MAX_DESTINATIONS])
            self._send(RouteError(no_delete=no_delete, unreachable=part), sorted(links))
        return {destination for destination, _ in unreachable}

    def report_no_route(self, destination: Address) -> None:
        """Case (ii). The kernel does not say which neighbour sent the packet, so all are told."""
        node = self._node
        route = self._routes.get(destination)
        if route and not route.valid:
            self._routes.extend(route, node.policy.delete_period_s)
        if node.buckets.allow(("no route", destination), node.now, NO_ROUTE_RATE, 0.25):
            unreachable = ((destination, route.sequence if route else 0),)
            self._send(RouteError(unreachable=unreachable), ())

    def _send(self, error: RouteError, links: Sequence[Link]) -> None:
        """With no `links`, send to all."""
        node = self._node
        rate = node.policy.settings.error_rate
        if error.no_delete:  # a hint must leave room for the loss of a route
            rate -= rate // 2
        if not self._rate.take(node.now, rate):
            return  # the next packet that finds no route brings another
        if 0 < len(links) <= self._unicast.MOST_RECEIVERS:
            for link in links:
                self._unicast.send(error, link)
        else:
            self._outbox.broadcast(error, sorted({link.interface for link in links}) or None)
        destinations = tuple(destination for destination, _ in error.unreachable)
        node.emit(ErrorSent(destinations, error.no_delete))
