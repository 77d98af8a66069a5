"""One node's protocol: the only class that a host needs."""

from collections.abc import Iterable, Sequence
from random import Random

from etxd.protocol.actions import Action, Refuse
from etxd.protocol.addresses import Address, Interface, Link, Prefix
from etxd.protocol.events import Cause
from etxd.protocol.metric.ett.metric import EttMetric
from etxd.protocol.node import LocalNode
from etxd.protocol.policy import Policy
from etxd.protocol.reservations.port import EttPort
from etxd.protocol.settings import Settings
from etxd.protocol.stack import Stack
from etxd.protocol.views import NeighbourView, RouteView, neighbour_views, route_views

ROUNDING_S = 1e-6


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
        self._epochs = (0.0, 0.0)  # one moment, on the host's clock and on the core's
        self._node = LocalNode(now / settings.time_scale, settings, mesh, random)
        self._stack = stack = Stack(self._node, sequence, keys)
        self.ett: EttPort | None = None  # bandwidth and reservations, with that metric
        if stack.reservations and isinstance(stack.metric, EttMetric):
            self.ett = EttPort(
                stack.metric, stack.reservations, stack.way, lambda now: self._at(now).node
            )

    def reconfigure(
        self, now: float, settings: Settings, mesh: Sequence[Prefix], keys: Sequence[bytes] = ()
    ) -> None:
        """Change settings and keep the routes. The metric cannot change: make a new Router."""
        stack, node = self._at(now), self._node
        if settings.metric != stack.metric.NAME:
            raise ValueError("a running router cannot change its metric")
        if settings.time_scale != node.stretch:
            self._epochs = (now, node.now)
        node.policy, node.mesh, stack.signer.keys = Policy.of(settings), tuple(mesh), tuple(keys)
        stack.set_interfaces(list(node.interfaces.values()))
        stack.gateways.review_all()

    def set_interfaces(self, now: float, interfaces: Sequence[Interface]) -> None:
        """Name all interfaces that work now. Their addresses are this node's own."""
        self._at(now).set_interfaces(interfaces)

    def set_attached(self, now: float, alive: Iterable[Prefix], local: Iterable[Prefix]) -> None:
        """`alive`: those of `settings.announce` that the host can reach now (at first, all).

        `local`: the host's own networks, which no announced prefix but a default route may overlap.
        """
        self._at(now).gateways.set_attached(alive, local)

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
        self._at(now).receive(data, link, destination, ttl, stamp)

    def need_route(self, now: float, source: Address, destination: Address) -> None:
        """The host holds a packet that has no route. A `Release` or a `Refuse` will follow."""
        self._at(now).upkeep.need_route(source, destination)

    def discover(self, now: float, destination: Address) -> None:
        """Find a route as if for a packet of this node's: a `Release` or a `Refuse` will follow."""
        stack, node = self._at(now), self._node
        if node.address is None:
            node.emit(Refuse(destination, notify=True))
        else:
            stack.upkeep.need_route(node.address, destination)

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
        stack = self._at(now)
        for addresses, sent in ((sent_to, True), (relayed_to, False)):
            for address in addresses:
                if route := stack.routes.valid(address):
                    stack.upkeep.note_use(route, sent=sent)
                elif not stack.node.in_mesh(address):
                    stack.gateways.note_use(address)
        for address in heard_from:
            if route := stack.routes.valid(address):
                stack.upkeep.note_source(route)

    def link_failed(self, now: float, link: Link) -> None:
        """The link layer knows that a neighbour has gone."""
        stack = self._at(now)
        if neighbour := stack.neighbours.get(link):
            stack.neighbours.fail(neighbour, Cause.DRIVER)

    def handle_timer(self, now: float) -> None:
        """Call at or after `next_deadline()`."""
        node = self._at(now).node
        node.timers.run(node.now)

    def next_deadline(self) -> float | None:
        """Ask again after each call that takes `now`."""
        due, stretch = self._node.timers.next_deadline(), self._node.stretch
        if due is None:
            return None
        host, core = self._epochs
        # Rounding must not wake the host just before the timer is due.
        return host + (due - core) * stretch + (ROUNDING_S if host or stretch != 1 else 0)

    def take_actions(self) -> list[Action]:
        actions = self._node.actions.copy()
        self._node.actions.clear()
        return actions

    def originates(self, source: Address) -> bool:
        """Whether packets from `source` enter the mesh at this node."""
        return self._stack.originates(source)

    def in_mesh(self, address: Address) -> bool:
        """Whether `address` can be a node of the mesh."""
        return self._node.in_mesh(address)

    @property
    def sequence(self) -> int:
        return self._stack.own.sequence

    def ready_in_s(self, now: float) -> float:
        """What is left of the wait after a start, in which the node routes nothing."""
        return self._at(now).node.ready_in_s * self._node.stretch

    def neighbours(self, now: float) -> list[NeighbourView]:
        return neighbour_views(self._at(now))

    def routes(self, now: float) -> list[RouteView]:
        """The valid routes."""
        return route_views(self._at(now))

    def stored_sequences(self) -> dict[Prefix, int]:
        """Every number held for another node or a network, in invalid entries too."""
        stack = self._stack
        hosts = {Prefix(route.destination, 32): route.sequence for route in stack.routes}
        return hosts | {e.prefix: e.sequence for e in stack.gateways if e.sequence is not None}

    def stored_sequence(self, destination: Prefix) -> int | None:
        stack = self._stack
        route = stack.routes.get(destination.address) if destination.length == 32 else None
        entry = route or stack.gateways.get(destination)
        return entry.sequence if entry else None

    def _at(self, now: float) -> Stack:
        """The one place where `time_scale` applies: the core's clock runs that much slower."""
        host, core = self._epochs
        self._node.now = core + (now - host) / self._node.stretch
        return self._stack
