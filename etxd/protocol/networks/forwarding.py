"""The kernel's routes, each following one row of the route table, and the packets that wait."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from typing import NamedTuple

from etxd.protocol.actions import InstallRoute, Refuse, Release, RemoveRoute, TrapRoute
from etxd.protocol.addresses import IPV6, Address, Link, Prefix
from etxd.protocol.aodv.traffic import Traffic
from etxd.protocol.networks.attached import Attached
from etxd.protocol.networks.gateways import Gateways
from etxd.protocol.networks.prefixes import PrefixMap
from etxd.protocol.node import LocalNode
from etxd.protocol.table.offers import Key
from etxd.protocol.table.routes import Route, RouteTable
from etxd.protocol.timers import IDLE, Timer

MAX_WAITING = 256  # addresses, for each destination, so that a scan of one delays no other


class Barred(Enum):
    TRAP = "on demand"
    REFUSE = "refused"


class Way(NamedTuple):
    prefix: Prefix
    route: Route


@dataclass(slots=True, eq=False)
class Waiting:
    """For a route to one destination."""

    source: Address | None = None  # of a packet that entered the mesh here
    addresses: dict[Address, list[Callable[[], None]]] = field(default_factory=dict)
    searched: tuple[Prefix | None, ...] = ()  # with each prefix to be carried
    timer: Timer = IDLE


class Forwarding:
    """The default behaviour's is in `directory/routing.py`."""

    def __init__(
        self,
        node: LocalNode,
        routes: RouteTable,
        traffic: Traffic,
        gateways: Gateways,
        attached: Attached,
    ) -> None:
        self._node = node
        self._routes = routes
        self._traffic = traffic
        self._gateways = gateways
        self._attached = attached
        self.installed: PrefixMap[Link | Barred] = PrefixMap()
        self._waiting: dict[Key, Waiting] = {}

    def match(self, address: Address) -> Prefix | None:
        """The longest prefix that holds it: one with a route, or one of this node's own."""
        routed, own = self.installed.match(address), self._attached.own.match(address)
        prefix = own if routed is None or (own and own.length > routed.length) else routed
        if prefix and any(m.holds(address) and m.length >= prefix.length for m in self._node.mesh):
            return None
        return prefix

    def ends_here(self, address: Address) -> bool:
        """Whether packets for it leave the mesh at this node, and packets from it enter here."""
        if address in self._node.addresses:
            return True
        prefix = self.match(address)
        if self._attached.has_sourced and address >= IPV6 and not (prefix and prefix.length):
            return True  # an answer from the outside
        return prefix is not None and prefix not in self.installed

    def way(self, address: Address) -> Way | None:
        prefix = self.match(address)
        if prefix is None or not isinstance(self.installed.get(prefix), Link):
            return None
        route = self._routes.valid(self.key_of(prefix))
        return Way(prefix, route) if route else None

    def next_hop(self, address: Address) -> Link | None:
        way = self.way(address)
        return way.route.link if way else None

    def key_of(self, prefix: Prefix) -> Key:
        """The row that a prefix follows."""
        return prefix.address if prefix.is_host and self._node.in_mesh(prefix.address) else prefix

    def sought(self, address: Address) -> Key | None:
        """The row that packets for an address follow, or would wait for."""
        if prefix := self.match(address):
            goes_on = self.installed.get(prefix) not in (None, Barred.REFUSE)
            return self.key_of(prefix) if goes_on else None
        return address if self._node.in_mesh(address) and not self.ends_here(address) else None

    def need_route(self, source: Address, destination: Address) -> None:
        """Answer with a Release or a Refuse, now or later."""
        self.find(source, destination, None)

    def find(self, source: Address, address: Address, then: Callable[[], None] | None) -> None:
        """Look for a way to the address, as for a packet from `source`."""
        key, origin = self.sought(address), source if self.ends_here(source) else None
        waiting = self._waiting.get(key) if key else None
        crowded = waiting and len(waiting.addresses) >= MAX_WAITING
        if (
            key is None
            or self.way(address)
            or (crowded and waiting and address not in waiting.addresses)
        ):
            self._let_go(address, [then] if then else [], notify=True)
            return
        waiting = self._waiting.setdefault(key, Waiting())
        waiting.addresses.setdefault(address, []).extend([then] if then else [])
        waiting.source = origin or waiting.source
        self._pursue(key, waiting, again=True)

    def discovery_ended(self, destination: Address) -> None:
        if waiting := self._waiting.get(destination):
            self._pursue(destination, waiting, again=False)

    def route_moved(self, route: Route) -> None:
        key = route.offer.key
        self.review((key if isinstance(key, Prefix) else Prefix(key, 32),))
        if isinstance(key, Prefix) and not route.valid:
            self._node.after(self._gateways.hold_s, partial(self.review, (key,)))

    def review(self, prefixes: Iterable[Prefix]) -> None:
        for prefix in prefixes:
            wanted = self._wanted(prefix)
            if wanted != self.installed.get(prefix):
                self._change(prefix, wanted)

    def _wanted(self, prefix: Prefix) -> Link | Barred | None:
        """A lost network is refused while a neighbour may still send it here, or a shorter prefix
        might lead its packets back."""
        key = self.key_of(prefix)
        route = self._routes.get(key)
        if route and route.valid:
            return route.link if isinstance(key, Prefix) or self._node.in_mesh(key) else None
        lost = route and self._node.now < route.lost_at + self._gateways.hold_s - 1e-6
        refused = lost and key == prefix and prefix.length and prefix not in self._attached.own
        return Barred.REFUSE if refused else None

    def _change(self, prefix: Prefix, wanted: Link | Barred | None) -> None:
        if wanted is None:
            self.installed.remove(prefix)
            self._node.emit(RemoveRoute(prefix))
            return
        self.installed.put(prefix, wanted)
        next_hop = wanted if isinstance(wanted, Link) else None
        self._node.emit(
            TrapRoute(prefix) if wanted is Barred.TRAP else InstallRoute(prefix, next_hop)
        )

    def _pursue(self, key: Key, waiting: Waiting, *, again: bool) -> None:
        """Take the next step for the packets that wait, or let them go if there is none."""
        if not self._search(key, waiting, None, again=again):
            self._settle(key, waiting, give_up=True)

    def _search(self, key: Key, waiting: Waiting, carry: Prefix | None, *, again: bool) -> bool:
        """True if a discovery is running. Unless a packet asks `again`, each is tried once."""
        if isinstance(key, Prefix) or (carry in waiting.searched and not again):
            return False
        if carry not in waiting.searched:
            waiting.searched += (carry,)
        return self._traffic.need_route(key, waiting.source, carry)

    def _settle(self, key: Key, waiting: Waiting, *, give_up: bool) -> None:
        """Let go of the packets that have a way, or with `give_up` of all."""
        done = [a for a in waiting.addresses if give_up or self.way(a) or self.sought(a) != key]
        gone = {address: waiting.addresses.pop(address) for address in done}
        if not waiting.addresses and self._waiting.get(key) is waiting:
            del self._waiting[key]
            waiting.timer.cancel()
        for address, callbacks in gone.items():
            if self.sought(address) in (key, None) or self.way(address):
                self._let_go(address, callbacks, notify=waiting.source is not None)
                continue
            self.find(waiting.source or 0, address, None)  # it has gone to another owner
            for then in callbacks:
                self.find(waiting.source or 0, address, then)

    def _let_go(self, address: Address, callbacks: list[Callable[[], None]], notify: bool) -> None:
        self._node.emit(Release(address) if self.way(address) else Refuse(address, notify))
        for then in callbacks:
            then()
