"""What data packets tell the protocol: which routes are wanted, and which are in use."""

from etxd.protocol.addresses import Address, Prefix
from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.aodv.repair import Repair
from etxd.protocol.events import Purpose
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY
from etxd.protocol.policy import IN_USE_S
from etxd.protocol.signals import Signal
from etxd.protocol.table.routes import Route, RouteTable


class Traffic:
    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        routes: RouteTable,
        discoveries: Discoveries,
        repair: Repair,
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._routes = routes
        self._discoveries = discoveries
        self._repair = repair
        self.used: Signal[[Route, float]] = Signal()  # with the packets that started here

    def need_route(
        self, destination: Address, source: Address | None, carry: Prefix | None
    ) -> bool:
        """For a packet that enters the mesh here, or with no `source` one that is passed on.

        True if a discovery is running, for whose end the packet may wait.
        """
        node = self._node
        if source is None:
            self._repair.packet_has_no_route(destination, carry)
        else:
            originator = source if source in node.addresses and source != node.address else 0
            self._discoveries.start(destination, Purpose.TRAFFIC, originator, carry)
        return destination in self._discoveries

    def note_use(self, route: Route, packets: float, *, sent: bool) -> None:
        """RFC 3561 §6.2: a route that carries packets stays."""
        route.used_until = self._node.now + IN_USE_S
        if sent:
            route.sent_until = route.used_until
        else:
            route.relayed_until = route.used_until
        if isinstance(route.offer.key, Prefix):  # it lives by its adverts
            return
        self._routes.keep_alive(route)
        if self._routes.cost(route) == INFINITY:
            self._repair.seek_way_round(route)
        else:
            self.used(route, packets if sent else 0)

    def note_source(self, route: Route) -> None:
        """RFC 3561 §6.2: so does the reverse route."""
        if not isinstance(route.offer.key, Prefix):
            self._routes.keep_alive(route)
            route.heard_until = self._node.now + IN_USE_S

    def route_moved(self, route: Route) -> None:
        """The traffic moves with it, before any report shows that."""
        if route.valid and self._node.now < route.used_until:
            self._neighbours.use(route.link)
