"""One node's protocol: the only class that a host needs."""

from collections.abc import Iterable, Sequence
from random import Random
from typing import TYPE_CHECKING

from etxd.protocol.actions import Action, Refuse
from etxd.protocol.addresses import Address, Interface, Link, Prefix
from etxd.protocol.events import Cause
from etxd.protocol.node import Node
from etxd.protocol.rules import Rules
from etxd.protocol.settings import Settings
from etxd.protocol.views import NeighbourView, RouteView, neighbour_views, route_views

if TYPE_CHECKING:
    from etxd.protocol.ett.port import EttPort


class Router:
    """Feed it with the methods that take `now`, then carry out `take_actions()` in order.

    `now` is in seconds on any clock that never goes back. `mesh` holds the prefixes whose hosts
    are searched for. `sequence` is the last `SaveSequence`, if one was kept. With `keys`, `random`
    must be unpredictable.
    """

    def __init__(
        self,
        now: float,
        settings: Settings,
        mesh: Sequence[Prefix],
        random: Random,
        *,
        sequence: int | None = None,
        keys: Sequence[bytes] = (),
    ) -> None:
        self._node = Node(now, settings, mesh, random, sequence, keys)
        self.ett: EttPort | None = None  # bandwidth and reservations, with that metric
        if settings.metric == "ett":
            from etxd.protocol.ett import port

            self.ett = port.EttPort(self._node.metric, self._at)

    def reconfigure(
        self, now: float, settings: Settings, mesh: Sequence[Prefix], keys: Sequence[bytes] = ()
    ) -> None:
        """Change settings and keep the routes. The metric cannot change: make a new Router."""
        node = self._at(now)
        if settings.metric != node.metric.NAME:
            raise ValueError("a running router cannot change its metric")
        node.rules, node.mesh, node.auth.keys = Rules.of(settings), tuple(mesh), tuple(keys)
        node.set_interfaces(list(node.interfaces.values()))
        node.networks.review_all()

    def set_interfaces(self, now: float, interfaces: Sequence[Interface]) -> None:
        """Name all interfaces that work now. Their addresses are this node's own."""
        self._at(now).set_interfaces(interfaces)

    def set_attached(self, now: float, alive: Iterable[Prefix], local: Iterable[Prefix]) -> None:
        """`alive`: those of `settings.announce` that the host can reach now (at first, all).

        `local`: the host's own networks, which no announced prefix but a default route may overlap.
        """
        self._at(now).networks.set_attached(alive, local)

    def receive(
        self,
        now: float,
        data: bytes,
        *,
        interface: str,
        source: Address,
        destination: Address,
        ttl: int,
        arrived_at: float | None = None,
    ) -> None:
        """A datagram arrived. The node's own broadcasts may be passed in too.

        `arrived_at` is a more exact time than `now`, on any clock: it times packet trains.
        """
        link, stamp = Link(interface, source), now if arrived_at is None else arrived_at
        self._at(now).inbox.receive(data, link, destination, ttl, stamp)

    def need_route(self, now: float, source: Address, destination: Address) -> None:
        """The host holds a packet that has no route. A `Release` or a `Refuse` will follow."""
        self._at(now).upkeep.need_route(source, destination)

    def discover(self, now: float, destination: Address) -> None:
        """Find a route as if for a packet of this node's: a `Release` or a `Refuse` will follow."""
        node = self._at(now)
        if node.address is None:
            node.emit(Refuse(destination, notify=True))
        else:
            node.upkeep.need_route(node.address, destination)

    def trace(self, now: float, destination: Address) -> None:
        """Follow the route, after finding one if need be. A `TraceFinished` will follow."""
        self._at(now).tracer.start(destination)

    def note_traffic(
        self,
        now: float,
        *,
        sent_to: Iterable[Address] = (),
        relayed_to: Iterable[Address] = (),
        heard_from: Iterable[Address] = (),
    ) -> None:
        """Report about once a second, while there are routes, the addresses in data packets.

        `sent_to`: destinations of packets that entered the mesh here. `relayed_to`: of those passed
        on. For an announced network, one address in it will do. `heard_from`: sources.
        """
        node = self._at(now)
        for addresses, sent in ((sent_to, True), (relayed_to, False)):
            for address in addresses:
                if route := node.routes.valid(address):
                    node.upkeep.note_use(route, sent=sent)
                elif not node.in_mesh(address):
                    node.networks.note_use(address)
        for address in heard_from:
            if route := node.routes.valid(address):
                node.upkeep.note_source(route)

    def link_failed(self, now: float, link: Link) -> None:
        """The link layer knows that a neighbour has gone."""
        node = self._at(now)
        if neighbour := node.neighbours.get(link):
            node.neighbours.fail(neighbour, Cause.DRIVER)

    def handle_timer(self, now: float) -> None:
        """Call at or after `next_deadline()`."""
        self._at(now).timers.run(now)

    def next_deadline(self) -> float | None:
        """Ask again after each call that takes `now`."""
        return self._node.timers.next_deadline()

    def take_actions(self) -> list[Action]:
        actions = self._node.actions.copy()
        self._node.actions.clear()
        return actions

    def originates(self, source: Address) -> bool:
        """Whether packets from `source` enter the mesh at this node."""
        return self._node.originates(source)

    def in_mesh(self, address: Address) -> bool:
        """Whether `address` can be a node of the mesh."""
        return self._node.in_mesh(address)

    @property
    def sequence(self) -> int:
        return self._node.own.sequence

    def ready_in_s(self, now: float) -> float:
        """What is left of the wait after a start, in which the node routes nothing."""
        return self._at(now).ready_in_s

    def neighbours(self, now: float) -> list[NeighbourView]:
        return neighbour_views(self._at(now))

    def routes(self, now: float) -> list[RouteView]:
        """The valid routes."""
        return route_views(self._at(now))

    def stored_sequences(self) -> dict[Prefix, int]:
        """Every number held for another node or a network, in invalid entries too."""
        node = self._node
        hosts = {Prefix(route.destination, 32): route.sequence for route in node.routes}
        return hosts | {e.prefix: e.sequence for e in node.networks if e.sequence is not None}

    def stored_sequence(self, destination: Prefix) -> int | None:
        node = self._node
        route = node.routes.get(destination.address) if destination.length == 32 else None
        entry = route or node.networks.get(destination)
        return entry.sequence if entry else None

    def _at(self, now: float) -> Node:
        self._node.now = now
        return self._node
