"""One node's protocol: the only class that a host needs."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from math import inf
from random import Random

from etxd.protocol import snapshot as snapshots
from etxd.protocol import usage
from etxd.protocol.actions import Action, Refuse
from etxd.protocol.addresses import Address, Interface, Link, Prefix
from etxd.protocol.etxd_stack import EtxdStack
from etxd.protocol.events import Cause
from etxd.protocol.fleet.member import Fleet
from etxd.protocol.link.stations import StationReport
from etxd.protocol.metric.base import CustomMetric
from etxd.protocol.metric.custom import LinkCost
from etxd.protocol.metric.ett.metric import EttMetric
from etxd.protocol.multicast.trees import Trees
from etxd.protocol.node import LocalNode
from etxd.protocol.policy import Policy, is_baseline
from etxd.protocol.reservations.port import EttPort
from etxd.protocol.settings import Settings
from etxd.protocol.stack import PaperStack, RfcStack
from etxd.protocol.views import (
    NeighbourView,
    NetworkView,
    RouteView,
    neighbour_views,
    network_views,
    route_views,
)

MAX_HOLD_S = 0.5  # a host must not send a datagram longer after the call that made it
ROUNDING_S = 1e-6
STALL_S = 1.0  # a timer this late shows that the daemon was not running


class Router:
    """Feed it with the methods that take `now`, then carry out `take_actions()` in order.

    `now` is in seconds on any clock that never goes back. `mesh` holds the prefixes whose hosts
    are searched for. `sequence` is the last `SaveSequence`, if one was kept. With `keys`, `random`
    must be unpredictable. `link_cost` replaces ETX with a user's metric. `snapshot` is from the
    run before, on the same clock; it is ignored unless it is recent and fits.

    `fleet`, `multicast` and `ett` return a part with its clock set: ask anew for each call on it.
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
        self._epochs = (0.0, 0.0)  # one moment, on the host's clock and on the core's
        self._node = LocalNode(now / settings.time_scale, settings, mesh, random)
        baseline = RfcStack if settings.metric == "hops" else PaperStack
        behaviour = baseline if is_baseline(settings) else EtxdStack
        self._stack = stack = behaviour(self._node, sequence, keys, link_cost)
        self._ett: EttPort | None = None
        if stack.reservations and isinstance(stack.metric, EttMetric):
            self._ett = EttPort(self._node, stack.metric, stack.reservations, stack.forwarding)

    def reconfigure(
        self, now: float, settings: Settings, mesh: Sequence[Prefix], keys: Sequence[bytes] = ()
    ) -> None:
        """Change settings and keep the routes. The metric and the behaviour cannot change."""
        stack, node = self._at(now), self._node
        before = node.policy.settings
        if (settings.metric, settings.behaviour) != (before.metric, before.behaviour):
            raise ValueError("a running router cannot change its metric or its behaviour")
        if settings.time_scale != node.stretch:
            self._epochs, node.clock_origin = (now, node.now), node.random.getrandbits(32)
            for neighbour in stack.neighbours:
                neighbour.clock.forget()
        node.policy, node.mesh, stack.outbox.keys = Policy.of(settings), tuple(mesh), tuple(keys)
        self.set_interfaces(now, list(node.interfaces.values()))
        stack.acceptance_changed()

    def set_limits(
        self, now: float, deny: Sequence[Prefix], factors: Mapping[Address, float]
    ) -> None:
        """The ranges in which no prefix is taken, and each neighbour's `cost_factor`.

        An infinite factor has the neighbour ignored.
        """
        stack = self._at(now)
        stack.acceptance.deny = tuple(deny)
        stack.factors.clear()
        stack.factors.update(factors)
        for neighbour in stack.neighbours:
            if factors.get(neighbour.link.address) == inf:
                stack.neighbours.remove(neighbour, Cause.SETTINGS)
        stack.acceptance_changed()

    def set_interfaces(self, now: float, interfaces: Sequence[Interface]) -> None:
        """Name all interfaces that work now. Their addresses are this node's own."""
        stack, node = self._at(now), self._node
        kept = node.set_interfaces(interfaces)
        stack.neighbours.interfaces_changed(kept)
        stack.repair.addresses_changed()
        if self._snapshot and interfaces:
            snapshots.restore(self._snapshot, stack)
            self._snapshot = None
        for name in node.interfaces:
            if name not in kept:
                stack.beacons.start(name)
        announced = dict.fromkeys(node.policy.settings.announce, 0.0)
        stack.attached.announce(announced if self._announces_settings else None)

    def set_attached(
        self,
        now: float,
        alive: Iterable[Prefix],
        local: Iterable[Prefix],
        external: Collection[Prefix] | None = None,
    ) -> None:
        """`alive`: the prefixes to announce now. Until this call, they are `settings.announce`.

        It may map each to a cost, which counts for those that go in gateway adverts.
        `local`: the host's own networks. No other node's prefix may lie in an unannounced one.
        `external` makes this node a border: those of `alive` that another daemon gave the host.
        """
        stack, self._announces_settings = self._at(now), False
        announced = alive if isinstance(alive, Mapping) else dict.fromkeys(alive, 0.0)
        acceptance_changed = stack.acceptance.set_local(local, announced)
        # First: a lost prefix must not follow a shorter one.
        if isinstance(stack, EtxdStack):
            stack.border.announce(announced, external)
        else:
            stack.attached.announce(announced)
        if acceptance_changed:
            stack.acceptance_changed()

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
        # Once stopping, answers would tell the neighbours that all is well.
        if self._stops_at == inf and stack.factors.get(source) != inf:
            node.note_wait(waited_s / node.stretch)
            stack.receive(data, link, destination, ttl, stamp)
            node.waited_s = 0.0

    def need_route(self, now: float, source: Address, destination: Address) -> None:
        """The host holds a packet that has no route. A `Release` or a `Refuse` will follow."""
        if self._stops_at == inf:
            self._at(now).forwarding.need_route(source, destination)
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

    def fleet(self, now: float) -> Fleet | None:
        """Names, addresses and roll calls. The baselines have none."""
        return stack.fleet if isinstance(stack := self._at(now), EtxdStack) else None

    def multicast(self, now: float) -> Trees | None:
        """Groups and their trees. The baselines have none."""
        return stack.multicast if isinstance(stack := self._at(now), EtxdStack) else None

    def ett(self, now: float) -> EttPort | None:
        """Bandwidth and reservations, with that metric."""
        self._at(now)
        return self._ett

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
        """The link layer has lost a neighbour. Some drivers say so of good links."""
        if isinstance(stack := self._at(now), EtxdStack) and self._stops_at == inf:
            stack.watch.check_now(link)

    def note_station(self, now: float, link: Link, report: StationReport) -> None:
        """Each poll of a radio's driver, for each neighbour."""
        stack = self._at(now)
        if neighbour := stack.neighbours.get(link):
            neighbour.bit_rate_bps, neighbour.signal_dbm = report.bit_rate_bps, report.signal_dbm
        if isinstance(stack, EtxdStack) and self._stops_at == inf:
            stack.stations.note(link, report)
        if isinstance(stack.metric, EttMetric) and report.bit_rate_bps:
            stack.metric.links.record_bit_rate(link, report.bit_rate_bps)

    def note_channel(self, now: float, interface: str, busy: float) -> None:
        """The share of the time since the last call for which the radio's channel was in use."""
        self._at(now).budget.note_busy(interface, busy)

    def note_host(self, now: float, *, queue: int | None, energy: float | None) -> None:
        """For a user's metric: the packets that wait to leave, and the battery's share left."""
        if isinstance(metric := self._at(now).metric, CustomMetric):
            metric.queue, metric.energy = queue, energy

    def stop(self, now: float) -> None:
        """Warn the neighbours. Keep driving the router, its routes in place, until `stopped`."""
        stack, node = self._at(now), self._node
        if self._stops_at == inf:
            node.timers.clear()
            self._stops_at = node.now + stack.say_goodbye()
            node.timers.at(self._stops_at, lambda: None)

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
        return self._stack.forwarding.ends_here(source)

    def clashes(self) -> frozenset[Prefix]:
        """The host's unannounced networks that overlap one in the directory."""
        if not isinstance(stack := self._stack, EtxdStack):
            return frozenset()
        return stack.acceptance.overlapped(stack.directory.prefixes)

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
        """Every number held for another node, in invalid entries too."""
        routes = (route for route in self._stack.routes if route.offer.key == route.offer.issuer)
        return {Prefix(route.destination, 32): route.sequence for route in routes}

    def stored_sequence(self, destination: Prefix) -> int | None:
        route = self._stack.routes.get(destination.address) if destination.length == 32 else None
        return route.sequence if route else None

    def _at(self, now: float) -> RfcStack:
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
