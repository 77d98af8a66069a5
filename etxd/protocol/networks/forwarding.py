"""The kernel's routes, each following one row of the route table, and the packets that wait."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from typing import NamedTuple

from etxd.protocol.actions import InstallRoute, Refuse, Release, RemoveRoute, TrapRoute
from etxd.protocol.addresses import IPV6, Address, Link, Prefix
from etxd.protocol.events import NetworkNotCarried
from etxd.protocol.limits import Recent
from etxd.protocol.networks.attached import Attached
from etxd.protocol.networks.parts import Parts
from etxd.protocol.networks.prefixes import PrefixMap
from etxd.protocol.settings import MAX_MESH_NETWORKS
from etxd.protocol.table.offers import Key
from etxd.protocol.table.routes import Route
from etxd.protocol.timers import IDLE, Timer

MAX_WAITING = 256  # addresses, for each destination, so that a scan of one delays no other
AGREEMENT_WAIT_S = 2.0  # with a route, for its next hop to show that it knows the prefix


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
    addresses: set[Address] = field(default_factory=set)
    searched: set[Prefix | None] = field(default_factory=set)  # with each prefix to be carried
    timer: Timer = IDLE


class Forwarding:
    """The default behaviour's is in `directory/routing.py`."""

    def __init__(self, parts: Parts, attached: Attached) -> None:
        self._parts, self._node, self._routes = parts, parts.node, parts.routes
        self._attached = attached
        self.installed: PrefixMap[Link | Barred] = PrefixMap()
        self._refused: Recent[Prefix, bool] = Recent(2 * MAX_MESH_NETWORKS)
        self._waiting: dict[Key, Waiting] = {}
        self._callbacks: dict[Address, list[Callable[[], None]]] = {}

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
        is_outside = address >= IPV6 and not (prefix and prefix.length)
        if is_outside and any(each.source for each in self._attached.advertised):
            return True  # an answer to packets that leave by a default route for their source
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

    def need_route(
        self, source: Address, address: Address, then: Callable[[], None] | None = None
    ) -> None:
        """Answer with a Release or a Refuse, now or later, and `then` make that call."""
        if then:
            self._callbacks.setdefault(address, []).append(then)
        key = None if self.way(address) else self.sought(address)
        waiting = self._waiting.setdefault(key, Waiting()) if key else Waiting()
        if not key or (len(waiting.addresses) >= MAX_WAITING and address not in waiting.addresses):
            self._let_go(address, notify=True)
            return
        waiting.addresses.add(address)
        if self.ends_here(source):
            waiting.source = source
        self._pursue(key, waiting, again=True)

    def discovery_ended(self, destination: Address) -> None:
        if waiting := self._waiting.get(destination):
            self._pursue(destination, waiting, again=False)

    def route_moved(self, route: Route) -> None:
        key = route.offer.key
        if isinstance(key, Prefix) and key.length and not route.valid:
            self._refuse([key])
        self.review(self._followers(key))

    def review(self, prefixes: Iterable[Prefix]) -> None:
        for prefix in prefixes:
            wanted = self._wanted(prefix)
            if wanted != self.installed.get(prefix):
                self._change(prefix, wanted)

    def _followers(self, key: Key) -> Iterable[Prefix]:
        return (key if isinstance(key, Prefix) else Prefix(key, 32),)

    def _refuse(self, prefixes: list[Prefix]) -> None:
        """While a neighbour may still send them here, a shorter prefix might lead them back."""
        node, hold_s = self._node, self._parts.hold_s
        for prefix in prefixes:
            self._refused.put(prefix, True, node.now, hold_s)
        node.after(hold_s, partial(self.review, prefixes))

    def _wanted(self, prefix: Prefix) -> Link | Barred | None:
        route = self._routes.valid(self.key_of(prefix))
        return route.link if route else self._unrouted(prefix)

    def _unrouted(self, prefix: Prefix) -> Barred | None:
        refused = self._refused.get(prefix, self._node.now) and prefix not in self._attached.own
        return Barred.REFUSE if refused else None

    def _is_carried(self, route: Route, prefix: Prefix) -> bool:
        return True

    def _change(self, prefix: Prefix, wanted: Link | Barred | None) -> None:
        node = self._node
        if wanted is None:
            self.installed.discard(prefix)
            node.emit(RemoveRoute(prefix))
        else:
            self.installed.put(prefix, wanted)
            hop = wanted if isinstance(wanted, Link) else None
            node.emit(TrapRoute(prefix) if wanted is Barred.TRAP else InstallRoute(prefix, hop))
        for key in {prefix, self.key_of(prefix)} if self._waiting else ():
            if waiting := self._waiting.get(key):
                node.after(0, partial(self._settle, key, waiting, give_up=False))

    def _pursue(self, key: Key, waiting: Waiting, *, again: bool) -> None:
        """Find a route, then a way round a next hop that refuses the prefix; let that agree.

        Unless a packet asks `again`, each search is made once.
        """
        route, carry = self._routes.valid(key), None
        give_up = partial(self._settle, key, waiting, give_up=True)
        if route:
            self._settle(key, waiting, give_up=False)
            carry = self.match(min(waiting.addresses)) if waiting.addresses else None
            if carry is None or self._is_carried(route, carry):
                if waiting.addresses and not waiting.timer.pending:
                    waiting.timer = self._node.after(AGREEMENT_WAIT_S, give_up)
                return
        if isinstance(key, int) and (again or carry not in waiting.searched):
            waiting.searched.add(carry)
            if self._parts.traffic.need_route(key, waiting.source, carry):
                return
        if route and carry:
            self._node.warn_once(NetworkNotCarried(carry, route.link))
        give_up()

    def _settle(self, key: Key, waiting: Waiting, *, give_up: bool) -> None:
        """Let go of the packets that have a way, or with `give_up` of all."""
        done = [a for a in waiting.addresses if give_up or self.way(a) or self.sought(a) != key]
        waiting.addresses.difference_update(done)
        if not waiting.addresses and self._waiting.get(key) is waiting:
            del self._waiting[key]
            waiting.timer.cancel()
        for address in done:
            if self.sought(address) in (key, None) or self.way(address):
                self._let_go(address, notify=waiting.source is not None)
            else:  # it has gone to another owner
                self.need_route(waiting.source or 0, address)

    def _let_go(self, address: Address, notify: bool) -> None:
        self._node.emit(Release(address) if self.way(address) else Refuse(address, notify))
        for then in self._callbacks.pop(address, ()):
            then()
