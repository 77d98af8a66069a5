"""Route errors, sent and received (RFC 3561 §6.11)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from etxd.protocol.addresses import Address, Link
from etxd.protocol.events import Cause, ErrorSent
from etxd.protocol.limits import PerSecond
from etxd.protocol.neighbours import Neighbour
from etxd.protocol.numbers import is_newer, successor
from etxd.protocol.routes import Route
from etxd.protocol.wire.extensions import Token, find
from etxd.protocol.wire.messages import RouteError

if TYPE_CHECKING:
    from etxd.protocol.node import Node

MAX_DESTINATIONS = 160  # in one message, which must fit a 1,500-byte frame with its extensions
MAX_UNICASTS = 4  # more precursors than this share one broadcast
NO_ROUTE_RATE = 4.0  # a second for each destination, so that one cannot use up RERR_RATELIMIT


class Errors:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._rate = PerSecond()

    def report(self, routes: Iterable[Route], *, no_delete: bool = False) -> None:
        """Cases (i) and (iii): tell the neighbours that may use these routes."""
        node = self._node
        unreachable, links = [], set[Link]()
        for route in routes:
            users = set(route.precursors)
            if node.now < route.used_until:  # a route learned from a flood has no precursors
                users.update(node.watch.users())
            users = {link for link in users if link != route.link and node.neighbours.get(link)}
            if users:
                unreachable.append((route.destination, route.sequence))
                links |= users
            if not no_delete:
                route.precursors = frozenset()
        for start in range(0, len(unreachable), MAX_DESTINATIONS):
            part = tuple(unreachable[start : start + MAX_DESTINATIONS])
            self._send(RouteError(no_delete=no_delete, unreachable=part), sorted(links))

    def report_no_route(self, destination: Address) -> None:
        """Case (ii). The kernel does not say which neighbour sent the packet, so all are told."""
        node = self._node
        route = node.routes.get(destination)
        if route:
            node.routes.extend(route, node.rules.delete_period_s)
        if node.buckets.allow(("no route", destination), node.now, NO_ROUTE_RATE, 0.25):
            unreachable = ((destination, route.sequence if route else 0),)
            self._send(RouteError(unreachable=unreachable), ())

    def remind(self, neighbour: Neighbour, address: Address, sequence: int) -> None:
        """Tell a neighbour that lost its state which number the mesh remembers for it."""
        node = self._node
        route = node.routes.get(address)
        # Invalidation accounts for a lead of one.
        if route is None or not is_newer(route.sequence, successor(sequence)):
            return
        if not self._rate.take(node.now, node.rules.settings.error_rate):
            reminder = RouteError(no_delete=True, unreachable=((address, route.sequence),))
            node.outbox.unicast(reminder, neighbour.link)

    def receive(self, error: RouteError, neighbour: Neighbour) -> None:
        """An error counts only from the route's next hop."""
        node = self._node
        # A repeated error can arrive after the route that replaced the lost one.
        may_be_late = find(error.extensions, Token) is not None
        lost = []
        for destination, sequence in error.unreachable:
            route = node.routes.valid(destination)
            if destination in node.addresses and error.no_delete:
                node.own.raise_to(sequence)
            elif route is None or route.link != neighbour.link:
                continue
            elif error.no_delete:
                node.upkeep.look_again(route)
            elif not may_be_late or is_newer(sequence, route.sequence):
                node.routes.invalidate(route, Cause.ROUTE_ERROR, sequence)
                lost.append(route)
        self.report(lost)
        node.upkeep.replace(lost)

    def _send(self, error: RouteError, links: Sequence[Link]) -> None:
        """With no `links`, send to all."""
        node = self._node
        if self._rate.take(node.now, node.rules.settings.error_rate):
            return  # the next packet that finds no route brings another
        if 0 < len(links) <= (MAX_UNICASTS if node.rules.tuned else 1):
            for link in links:
                node.outbox.deliver(error, link)
        else:
            node.outbox.broadcast(error, sorted({link.interface for link in links}) or None)
        destinations = tuple(destination for destination, _ in error.unreachable)
        node.emit(ErrorSent(destinations, error.no_delete))
