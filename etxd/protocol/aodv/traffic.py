"""What data packets tell the protocol: which routes are wanted, and which are in use."""

from etxd.protocol.actions import Refuse
from etxd.protocol.addresses import Address
from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.aodv.renewal import Renewals
from etxd.protocol.aodv.repair import Repair
from etxd.protocol.events import Purpose
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.state import LinkState
from etxd.protocol.link.watch import Watch
from etxd.protocol.node import LocalNode
from etxd.protocol.policy import IN_USE_S
from etxd.protocol.table.routes import Route, RouteTable


class Traffic:
    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        watch: Watch,
        routes: RouteTable,
        discoveries: Discoveries,
        renewals: Renewals,
        repair: Repair,
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._watch = watch
        self._routes = routes
        self._discoveries = discoveries
        self._renewals = renewals
        self._repair = repair

    def need_route(
        self, destination: Address, source: Address | None, *, ipv6: bool = False
    ) -> None:
        """For a packet that enters the mesh here, or with no `source` one that is passed on."""
        node = self._node
        if source is not None:
            named = source if source in node.addresses and source != node.address else 0
            self._discoveries.start(destination, Purpose.TRAFFIC, named, ipv6=ipv6)
        elif not self._repair.packet_has_no_route(destination, ipv6=ipv6):
            node.emit(Refuse(destination, notify=False))

    def note_use(self, route: Route, packets: float, *, sent: bool, ipv6: bool = False) -> None:
        """RFC 3561 §6.2: a route that carries packets stays."""
        now = self._node.now
        self._routes.keep_alive(route)
        route.used_until = now + IN_USE_S
        if not sent:
            route.relayed_until = route.used_until
        elif route.sent_until < route.used_until:  # once, however many addresses lie behind it
            # One packet can show in two reports, so a report of only one counts for half.
            weight = 1 if packets > 1 else 0.5
            route.sent_reports = route.sent_reports * (now < route.sent_until) + weight
            route.sent_until = route.used_until
        if ipv6:
            route.ipv6_until = route.used_until
        self._renewals.note_use(route, sent=sent)
        neighbour = self._neighbours.get(route.link)
        if neighbour and neighbour.state is LinkState.SUSPECT:
            self._repair.seek_way_round(route)

    def note_source(self, route: Route) -> None:
        """RFC 3561 §6.2: so does the reverse route."""
        self._routes.keep_alive(route)
        route.heard_until = self._node.now + IN_USE_S

    def route_was_taken(self, route: Route) -> None:
        """The traffic moves with it, before any report shows that."""
        if self._node.now < route.used_until or route.destination in self._discoveries:
            self._watch.use(route.link)
