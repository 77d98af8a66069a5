"""One node's protocol: the only class that a host needs."""

from collections.abc import Iterable, Sequence
from math import inf
from random import Random

from etxd.protocol import dispatch, usage
from etxd.protocol import snapshot as snapshots
from etxd.protocol.actions import Action, Refuse
from etxd.protocol.addresses import Address, Interface, Link, Prefix
from etxd.protocol.events import Cause
from etxd.protocol.link.stations import StationReport
from etxd.protocol.metric.custom import LinkCost
from etxd.protocol.metric.ett.metric import EttMetric
from etxd.protocol.node import LocalNode
from etxd.protocol.policy import Policy
from etxd.protocol.reservations.port import EttPort
from etxd.protocol.settings import Settings
from etxd.protocol.stack import Stack
from etxd.protocol.views import (
    NeighbourView,
    NetworkView,
    RouteView,
    neighbour_views,
    network_views,
    route_views,
)
from etxd.protocol.wire.extensions import Leaving
from etxd.protocol.wire.messages import Notice

MAX_HOLD_S = 0.5  # a host must not send a datagram longer after the call that made it
ROUNDING_S = 1e-6
STALL_S = 1.0  # a timer this late shows that the daemon was not running
GOODBYES, GOODBYE_GAP_S = 3, 0.02
LINGER_S = 0.7  # for the neighbours to move their traffic off a node that is stopping


class Router:
    """Feed it with the methods that take `now`, then carry out `take_actions()` in order.

    `now` is in seconds on any clock that never goes back. `mesh` holds the prefixes whose hosts
    are searched for. `sequence` is the last `SaveSequence`, if one was kept. With `keys`, `random`
    must be unpredictable. `link_cost` replaces ETX with a user's metric. `snapshot` is from the
    run before, on the same clock; it is ignored unless it is recent and fits.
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
        link_cost: LinkCost | None = None,
        snapshot: snapshots.Snapshot | None = None,
    ) -> None:
        self._snapshot = snapshot
        self._announces_settings = True  # until the host says what is attached
        self._stops_at = inf
        self._failed: dict[Link, int | None] = {}
        self._epochs = (0.0, 0.0)  # one moment, on the host's clock and on the core's
        self._node = LocalNode(now / settings.time_scale, settings, mesh, random)
        self._stack = stack = Stack(self._node, sequence, keys, link_cost)
        self.ett: EttPort | None = None  # bandwidth and reservations, with that metric
        if stack.reservations and isinstance(stack.metric, EttMetric):
            self.ett = EttPort(
                stack.metric, stack.reservations, stack.prefixes.way, lambda now: self._at(now).node
            )

    def reconfigure(
        self, now: float, settings: Settings, mesh: Sequence[Prefix], keys: Sequence[bytes] = ()
    ) -> None:
        """Change settings and keep the routes. The metric cannot change: make a new Router."""
        stack, node = self._at(now), self._node
        if settings.metric != node.policy.settings.metric:
            raise ValueError("a running router cannot change its metric")
        if settings.time_scale != node.stretch:
            self._epochs = (now, node.now)
        node.policy, node.mesh, stack.signer.keys = Policy.of(settings), tuple(mesh), tuple(keys)
        self.set_interfaces(now, list(node.interfaces.values()))
        stack.gateways.review_all()
        stack.prefixes.review_all()
        stack.probes.tell_features()

    def set_interfaces(self, now: float, interfaces: Sequence[Interface]) -> None:
        """Name all interfaces that work now. Their addresses are this node's own."""
        stack, node = self._at(now), self._node
        before = list(node.interfaces)
        kept = node.set_interfaces(interfaces)
        for name in before:
            if name not in kept:
                stack.probes.stop(name)
        for neighbour in stack.neighbours:
            if neighbour.link.interface not in kept:
                stack.neighbours.remove(neighbour, Cause.INTERFACE)
        stack.repair.addresses_changed()
        if self._snapshot and interfaces:
            restore, self._snapshot = snapshots.read(self._snapshot, stack), None
            if restore:
                restore()
        for name in node.interfaces:
            if name not in kept:
                stack.probes.start(name)
        stack.attached.announce(node.policy.settings.announce if self._announces_settings else None)

    def set_attached(self, now: float, alive: Iterable[Prefix], local: Iterable[Prefix]) -> None:
        """`alive`: the prefixes to announce now. Until this call, they are `settings.announce`.

        `local`: the host's own networks. No other node's prefix may lie in an unannounced one.
        """
        stack, announced = self._at(now), frozenset(alive)
        self._announces_settings = False
        acceptance_changed = stack.acceptance.set_local(local, announced)
        stack.attached.announce(announced)  # first: a lost prefix must not follow a shorter one
        if acceptance_changed:
            stack.gateways.review_all()
            stack.prefixes.review_all()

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
        waited_s: float = 0.0,
    ) -> None:
        """A datagram arrived. The node's own broadcasts may be passed in too.

        `arrived_at` is a more exact time than `now`, on any clock: it times packet trains.
        `waited_s` is how long the datagram has been in this host.
        """
        link, stamp = Link(interface, source), now if arrived_at is None else arrived_at
        stack, node = self._at(now), self._node
        if self._stops_at == inf:  # or answers would tell the neighbours that all is well
            node.note_wait(waited_s / node.stretch)
            dispatch.receive(stack, data, link, destination, ttl, stamp)
            node.waited_s = 0.0

    def need_route(self, now: float, source: Address, destination: Address) -> None:
        """The host holds a packet that has no route. A `Release` or a `Refuse` will follow."""
        if self._stops_at == inf:
            self._at(now).prefixes.need_route(source, destination)
        else:
            self._node.emit(Refuse(destination, notify=False))

    def discover(self, now: float, destination: Address) -> None:
        """Find a route as if for a packet of this node's: a `Release` or a `Refuse` will follow."""
        if self._node.address is None:
            self._node.emit(Refuse(destination, notify=True))
        else:
            self.need_route(now, self._node.address, destination)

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
        delivered_from: Iterable[Address] = (),
    ) -> None:
        """Report about once a second, while there are routes, the addresses in data packets.

        `sent_to`: destinations of packets that entered the mesh here. `relayed_to`: of those passed
        on. Each may map an address to its number of packets; otherwise there were many.
        `heard_from`: sources. `delivered_from`: those of packets that left the mesh here.
        """
        if self._stops_at == inf:
            usage.note(self._at(now), sent_to, relayed_to, heard_from, delivered_from)

    def link_failed(self, now: float, link: Link) -> None:
        """The link layer has failed to reach a neighbour. Some drivers say so of good links."""
        self._at(now).watch.driver_reported(link)

    def note_station(self, now: float, link: Link, report: StationReport) -> None:
        """Each poll of a radio's driver, for each neighbour."""
        before, self._failed[link] = self._failed.get(link), report.failed
        if before is not None and report.failed is not None and report.failed > before:
            self.link_failed(now, link)
        if self.ett and report.bit_rate_bps:
            self.ett.note_bit_rate(now, link, report.bit_rate_bps)

    def note_channel(self, now: float, interface: str, busy: float) -> None:
        """The share of the time since the last call for which the radio's channel was in use."""

    def stop(self, now: float) -> None:
        """Warn the neighbours. Keep driving the router, its routes in place, until `stopped`."""
        stack, node = self._at(now), self._node
        if self._stops_at != inf:
            return
        relayed = [
            route for route in stack.routes if route.valid and node.now < route.relayed_until
        ]
        relays = relayed or stack.watch.users() or stack.gateways.carries_traffic()
        linger_s = (LINGER_S if relays else GOODBYES * GOODBYE_GAP_S) * node.policy.uses.watch
        node.timers.clear()
        self._stops_at = node.now + linger_s
        node.timers.at(self._stops_at, lambda: None)
        goodbye = Notice(extensions=(Leaving(round(1000 * linger_s)),))
        for number in range(GOODBYES if linger_s else 0):
            node.after(number * GOODBYE_GAP_S, lambda: stack.outbox.broadcast(goodbye))
        if (
            linger_s and stack.features.older_node
        ):  # it knows no goodbye, but its sources will search
            stack.rerr.report(relayed, no_delete=True)

    @property
    def stopped(self) -> bool:
        return self._node.now >= self._stops_at

    def snapshot(self, now: float) -> snapshots.Snapshot:
        """As JSON values, for the next Router. This one must not be driven any more."""
        return snapshots.take(self._at(now))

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
        return self._stack.prefixes.ends_here(source)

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

    def networks(self, now: float) -> list[NetworkView]:
        return network_views(self._at(now))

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
        node = self._node
        before, node.now = node.now, core + (now - host) / node.stretch
        if (
            node.now > before + STALL_S
            and node.now > (node.timers.next_deadline() or inf) + STALL_S
        ):
            self._stack.neighbours.excuse_silence(node.now - before)
            self._stack.routes.excuse_stall(node.now - before)
        return self._stack
