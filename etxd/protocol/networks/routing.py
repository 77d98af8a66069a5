"""The kernel's routes to prefixes. Each follows its adverts if it has any, or else its owner."""

from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

from etxd.protocol.actions import InstallRoute, Refuse, Release, RemoveRoute, TrapRoute
from etxd.protocol.addresses import Address, Link, Prefix
from etxd.protocol.aodv.discovery import Discoveries
from etxd.protocol.aodv.traffic import Traffic
from etxd.protocol.events import OlderNodeInTheWay
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.networks.acceptance import Acceptance
from etxd.protocol.networks.agreement import Agreement
from etxd.protocol.networks.attached import Attached
from etxd.protocol.networks.directory import Change, Directory
from etxd.protocol.networks.gateways import Gateways
from etxd.protocol.networks.prefixes import PrefixMap
from etxd.protocol.node import LocalNode
from etxd.protocol.table.routes import Route, RouteTable

MAX_WAITING = 4096  # addresses
AGREEMENT_WAIT_S = 2.0


class Barred(Enum):
    TRAP = "on demand"
    REFUSE = "refused"


class Way(NamedTuple):
    link: Link
    end: Address  # the node at which the packets leave the mesh
    route: Route | None  # None: by adverts


class PrefixRoutes:
    def __init__(
        self,
        node: LocalNode,
        neighbours: Neighbours,
        routes: RouteTable,
        discoveries: Discoveries,
        traffic: Traffic,
        acceptance: Acceptance,
        directory: Directory,
        agreement: Agreement,
        gateways: Gateways,
        attached: Attached,
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._routes = routes
        self._discoveries = discoveries
        self._traffic = traffic
        self._acceptance = acceptance
        self._directory = directory
        self._agreement = agreement
        self._gateways = gateways
        self._attached = attached
        self.installed: PrefixMap[Link | Barred] = PrefixMap()
        self._waiting: dict[Prefix, set[Address]] = {}  # the destinations of held packets
        self._waiting_count = 0

    def match(self, address: Address) -> Prefix | None:
        """The longest prefix that holds it: one with a route, or one of this node's own."""
        routed, own = self.installed.match(address), self._attached.own.match(address)
        prefix = own if routed is None or (own and own.length >= routed.length) else routed
        if prefix and any(m.holds(address) and m.length >= prefix.length for m in self._node.mesh):
            return None
        return prefix

    def ends_here(self, address: Address) -> bool:
        """Whether packets for it leave the mesh at this node, and packets from it enter here."""
        if address in self._node.addresses:
            return True
        prefix = self.match(address)
        return (
            prefix is not None and prefix in self._attached.own and not self._routes.valid(address)
        )

    def way(self, address: Address) -> Way | None:
        if route := self._routes.valid(address):
            return Way(route.link, address, route)
        prefix = self.match(address)
        return self.way_of(prefix) if prefix else None

    def node_of(self, address: Address) -> Address | None:
        """The node that has this address, or its network, whether or not there is a route."""
        if way := self.way(address):
            return way.end
        if prefix := self.match(address):
            return next(iter(self._directory.owners(prefix)), None)
        return address if self._node.in_mesh(address) else None

    def way_of(self, prefix: Prefix) -> Way | None:
        link = self.installed.get(prefix)
        if not isinstance(link, Link):
            return None
        if (entry := self._gateways.get(prefix)) and entry.selected:
            return Way(link, entry.selected.advert.gateway, None)
        route = self._owners_route(prefix)
        return Way(link, route.destination, route) if route else None

    def need_route(self, source: Address, destination: Address) -> None:
        """Answer with a Release or a Refuse, now or later."""
        node, origin = self._node, source if self.ends_here(source) else None
        prefix = self.match(destination)
        if self.way(destination):
            node.emit(Release(destination))
        elif prefix and self.installed.get(prefix) is Barred.TRAP:
            self._await_route(prefix, destination, origin)
        elif prefix or destination in node.addresses or not node.in_mesh(destination):
            node.emit(Refuse(destination, notify=True))
        else:
            self._traffic.need_route(destination, origin)

    def review(self, prefixes: Iterable[Prefix]) -> None:
        for prefix in prefixes:
            if prefix.length == 32 and self._routes.valid(prefix.address):
                if prefix in self.installed:  # the node's own route has taken its place
                    self.installed.remove(prefix)
                continue
            wanted = self._wanted(prefix)
            if wanted == self.installed.get(prefix):
                continue
            if wanted is None:
                self.installed.remove(prefix)
                self._node.emit(RemoveRoute(prefix))
            else:
                self.installed.put(prefix, wanted)
                next_hop = wanted if isinstance(wanted, Link) else None
                self._node.emit(
                    TrapRoute(prefix) if wanted is Barred.TRAP else InstallRoute(prefix, next_hop)
                )
            if prefix in self._waiting:
                self._let_go(prefix)

    def review_all(self) -> None:
        self.review(sorted({*self.installed, *self._directory.prefixes()}))

    def directory_changed(self, change: Change) -> None:
        self.review(change.added)
        self.review(change.removed)

    def route_moved(self, route: Route) -> None:
        if record := self._directory.get(route.destination):
            self.review(record.prefixes)
        if self.is_routed(host := Prefix(route.destination, 32)):
            self.review((host,))

    def is_routed(self, host: Prefix) -> bool:
        """Whether a node's address is an announced prefix too."""
        return self._directory.size > 0 and self._wanted(host) is not None

    def link_changed(self, link: Link) -> None:
        for route in self._routes.through(link):
            self.route_moved(route)

    def discovery_ended(self, owner: Address) -> None:
        for prefix in [p for p in self._waiting if self._directory.owners(p)[:1] == (owner,)]:
            if self._owners_route(prefix):
                self._await_agreement(prefix)
            else:
                self._let_go(prefix)

    def _wanted(self, prefix: Prefix) -> Link | Barred | None:
        is_own_address = prefix.length == 32 and prefix.address in self._node.addresses
        if prefix in self._attached.own or is_own_address:
            return None
        owners = self._directory.owners(prefix)
        if entry := self._gateways.get(prefix):
            if entry.selected:
                return entry.selected.link
            if prefix.length and self._gateways.may_be_routed_here(entry, listed=bool(owners)):
                return Barred.REFUSE
        withdrawing = self._agreement.is_withdrawing(prefix)
        if not (owners or withdrawing) or not self._acceptance.allows(prefix):
            return None
        route = None if withdrawing else self._owners_route(prefix)
        neighbour = self._neighbours.get(route.link) if route else None
        agrees = neighbour and self._agreement.knows(neighbour.link, prefix, owners)
        if neighbour and agrees and self._acceptance.is_allowed_by(neighbour, prefix):
            return neighbour.link
        return Barred.TRAP

    def _owners_route(self, prefix: Prefix) -> Route | None:
        owners = self._directory.owners(prefix)
        route = self._routes.valid(owners[0]) if owners else None
        return route if route and (route.carries_ipv6 or not prefix.is_ipv6) else None

    def _await_route(self, prefix: Prefix, destination: Address, origin: Address | None) -> None:
        if self._waiting_count >= MAX_WAITING:
            self._node.emit(Refuse(destination, notify=True))
            return
        first = prefix not in self._waiting
        waiting = self._waiting.setdefault(prefix, set())
        self._waiting_count += destination not in waiting
        waiting.add(destination)
        owners = self._directory.owners(prefix)
        if owners and self._owners_route(prefix) is None:
            self._traffic.need_route(owners[0], origin, ipv6=prefix.is_ipv6)
            if owners[0] not in self._discoveries:
                self._let_go(prefix)
        elif first:
            self._await_agreement(prefix)

    def _await_agreement(self, prefix: Prefix) -> None:
        route, waiting = self._owners_route(prefix), self._waiting[prefix]
        neighbour = self._neighbours.get(route.link) if route else None
        if neighbour and neighbour.features is None:
            self._node.warn_once(OlderNodeInTheWay(neighbour.link.address))

        def give_up() -> None:
            if self._waiting.get(prefix) is waiting:
                self._let_go(prefix)

        self._node.after(AGREEMENT_WAIT_S, give_up)

    def _let_go(self, prefix: Prefix) -> None:
        for address in sorted(self._waiting.pop(prefix, ())):
            self._waiting_count -= 1
            passes = self.way(address) or self.ends_here(address)
            self._node.emit(Release(address) if passes else Refuse(address, notify=True))
