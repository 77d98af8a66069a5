"""The routes that the kernel should have. Nothing here touches the kernel.

One table holds the mesh, the learned networks and, as `throw` routes, the host's own networks
among them. So the kernel's longest match decides between all three.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import count
from typing import NamedTuple, TypeAlias

from etxd.linux.gateway import loopcheck
from etxd.linux.host.layout import UP, HostLayout
from etxd.linux.routing.policy import EXPORT_TABLE, RELEASE_TABLE, RulePlan
from etxd.linux.routing.routes import BLACKHOLE, THROW, KernelWay, RouteKey
from etxd.linux.routing.rules import Rule
from etxd.linux.system.families import DEFAULT_ROUTES
from etxd.protocol.addresses import FROM, IPV6, Address, Flow, Link, Prefix, link_local
from etxd.protocol.networks.prefixes import PrefixMap
from etxd.protocol.settings import UNIQUE_LOCAL

FIRST_FLOW_TABLE = RELEASE_TABLE + 1


class NoHop(Enum):
    """Why a route leads to the trap."""

    SEARCH = auto()
    REFUSE = auto()


#: A link whose address is 0 leads straight to the destination, which is on that segment.
Hop: TypeAlias = Link | NoHop


@dataclass(frozen=True)
class HostContext:
    """What the routes and rules depend on in the host."""

    rules: RulePlan
    layout: HostLayout = field(default_factory=HostLayout)
    traps: Mapping[bool, KernelWay] = field(default_factory=dict)  # for each family in use
    host_networks: frozenset[Prefix] = frozenset()  # left to the host's own routes
    #: Another daemon's routes through the mesh. They serve until etxd has found one. They are
    #: copied, so that a packet is either routed or trapped in the moment when one is withdrawn.
    rival_ways: Mapping[Prefix, KernelWay] = field(default_factory=dict)
    #: Another daemon's networks, which this node offers. It may have learned one from the mesh, by
    #: way of another border, so any route of the protocol's comes first.
    external: frozenset[Prefix] = frozenset()
    ipv6_sources: tuple[Address, ...] = ()  # the host's addresses that the mesh can answer


class _FlowRoute(NamedTuple):
    table: int
    dscp: int | None


class Plan:
    """Joins what the protocol asks for with what the host is like."""

    def __init__(self, table: int) -> None:
        self._table = table
        self._hops: dict[Prefix, Hop] = {}
        self._known = PrefixMap[None]()  # the prefixes of `_hops` and of `_fixed`
        self._outside = Counter[bool]()  # of `_hops`, the networks outside the mesh, by family
        self._others: dict[RouteKey, Link | None] = {}  # in the tables for flows and releases
        self._checks: dict[RouteKey, KernelWay] = {}  # for other gateways' loop checks
        self._exported: frozenset[Prefix] = frozenset()
        self.defaults: frozenset[Prefix] = frozenset()  # of `_hops`
        self._flows: dict[Flow, _FlowRoute] = {}
        self._fixed: dict[Prefix, KernelWay] = {}
        self._sources: dict[Prefix, Address] = {}  # this node's address in each mesh prefix
        self._site = HostContext(RulePlan(table))
        self._exits: dict[str, KernelWay] = {}  # the interfaces that are up
        self._ways: dict[tuple[Hop, bool, Address], KernelWay] = {}  # many routes share each

    def adopt(self, site: HostContext) -> bool:
        """Take in the host's present state. False if it is as before."""
        if site == self._site:
            return False
        self._site, layout = site, site.layout
        old_mesh = self._sources.keys()
        self._sources = {Prefix.of(p): int(layout.address_in(p) or 0) for p in layout.prefixes}
        if old_mesh != self._sources.keys():
            self._outside = Counter(p.is_ipv6 for p in self._hops if self._is_outside(p))
        self._exits = {
            name: KernelWay(interface.link.index, source=int(interface.address))
            for name, interface in layout.interfaces.items()
            if interface.state == UP and interface.link and interface.address
        }
        self._ways = {}
        self._checks = {
            RouteKey(RELEASE_TABLE, Prefix.host(loopcheck.DESTINATIONS[ipv6])): KernelWay(
                layout.trap_index
            )
            for ipv6 in site.traps
            if site.rules.has_lans
        }
        for prefix in self._fixed.keys() - self._hops.keys():
            self._known.discard(prefix)
        self._fixed = dict.fromkeys(site.host_networks, THROW)
        for prefix, source in self._sources.items():
            self._fixed[prefix] = self._way_by(NoHop.SEARCH, False, source)
        for prefix in self._fixed:
            self._known.put(prefix, None)
        return True

    def _is_outside(self, prefix: Prefix) -> bool:
        return not prefix.is_default and not any(mesh.covers(prefix) for mesh in self._sources)

    def own_address(self, destination: Prefix) -> Address:
        """The address to speak from, whichever interface a packet leaves by; 0 if there is none."""
        if destination.is_ipv6:  # a private one for a private network, and otherwise a public one
            private = UNIQUE_LOCAL.covers(destination)
            sources = self._site.ipv6_sources
            if only := destination.source:
                return next(filter(only.holds, sources), 0)
            return min(sources, key=lambda each: UNIQUE_LOCAL.holds(each) != private, default=0)
        for mesh, source in self._sources.items():
            if mesh.covers(destination):
                return source
        return 0

    def set_route(self, destination: Prefix, hop: Hop | None) -> RouteKey:
        """None removes it."""
        if destination.is_default:
            self.defaults = self.defaults | {destination} if hop else self.defaults - {destination}
        if hop is not None:
            if destination not in self._hops:
                self._known.put(destination, None)
                self._outside[destination.is_ipv6] += self._is_outside(destination)
            self._hops[destination] = hop
        elif self._hops.pop(destination, None) is not None:
            if destination not in self._fixed:
                self._known.discard(destination)
            self._outside[destination.is_ipv6] -= self._is_outside(destination)
        return RouteKey(self._table, destination)

    def export(self, prefixes: frozenset[Prefix]) -> list[RouteKey]:
        """What another daemon is to find in its table. Returns the routes that change."""
        changed, self._exported = prefixes ^ self._exported, prefixes
        return [RouteKey(EXPORT_TABLE, prefix) for prefix in changed]

    def set_release_route(self, destination: Address, hop: Link | None) -> RouteKey:
        """None removes it."""
        target = RouteKey(RELEASE_TABLE, Prefix.host(destination))
        if hop:
            self._others[target] = hop
        else:
            self._others.pop(target, None)
        return target

    def set_flow(self, flow: Flow, hop: Link | None, dscp: int | None) -> RouteKey:
        """Each flow has a table of its own, so that a new next hop is one replacement."""
        if flow in self._flows:
            table = self._flows[flow].table
        else:
            taken = {route.table for route in self._flows.values()} | {self._table}
            table = next(table for table in count(FIRST_FLOW_TABLE) if table not in taken)
        self._flows[flow] = _FlowRoute(table, dscp)
        target = RouteKey(table, Prefix.host(flow.destination))
        self._others[target] = hop
        return target

    def remove_flow(self, flow: Flow) -> RouteKey | None:
        if flow not in self._flows:
            return None
        target = RouteKey(self._flows.pop(flow).table, Prefix.host(flow.destination))
        del self._others[target]
        return target

    @property
    def has_routes(self) -> bool:
        return bool(self._hops or self._others)

    def hop_to(self, address: Address) -> Hop | None:
        """What the protocol asked for the longest match. None if that is the mesh or the host's."""
        prefix = self._known.match(address)
        return None if prefix is None or prefix in self._fixed else self._hops[prefix]

    def deciding_address(self, source: Address, destination: Address) -> Address:
        """The destination; or the source, where the packet takes a default route for that."""
        prefix = self._known.match(destination)
        if destination >= IPV6 and not (prefix and prefix.length) and self.hop_to(FROM | source):
            return FROM | source
        return destination

    def sources_in_use(self, counts: Mapping[Address, int]) -> dict[Address, int]:
        """Only destinations are counted, so any source's default route may have carried these."""
        sourced = [prefix.address for prefix in self.defaults if prefix.source]
        if not sourced:
            return {}
        outside = (a for a in counts if self.deciding_address(sourced[0], a) != a)
        packets = sum(map(counts.__getitem__, outside))
        return dict.fromkeys(sourced, packets) if packets else {}

    def targets(self) -> Iterator[RouteKey]:
        prefixes = (*self._fixed, *self._site.rival_ways, *self._site.external, *self._hops)
        yield from (RouteKey(self._table, prefix) for prefix in prefixes)
        yield from (*self._others, *self._checks)
        yield from (RouteKey(EXPORT_TABLE, prefix) for prefix in self._exported)

    def way(self, target: RouteKey) -> KernelWay | None:
        table, prefix = target
        if table == EXPORT_TABLE and prefix in self._exported:
            return KernelWay(self._site.layout.trap_index)
        if table != self._table:
            if target not in self._others:
                return self._checks.get(target)
            link = self._others[target]
            if link is None or link.interface not in self._exits:
                return BLACKHOLE
            return self._way_by(link, prefix.is_ipv6, self.own_address(prefix))
        hop = self._hops.get(prefix)
        if prefix in self._fixed or prefix.is_ipv6 not in self._site.traps:
            return self._fixed.get(prefix)
        found = isinstance(hop, Link) and hop.interface in self._exits
        if hop is None or (not found and prefix in self._site.rival_ways):
            return THROW if prefix in self._site.external else self._site.rival_ways.get(prefix)
        return self._way_by(hop, prefix.is_ipv6, self.own_address(prefix))

    def _way_by(self, hop: Hop, ipv6: bool, source: Address) -> KernelWay:
        if way := self._ways.get((hop, ipv6, source)):
            return way
        if isinstance(hop, Link) and (way := self._exits.get(hop.interface)):
            way = way._replace(gateway=link_local(hop.address) if ipv6 else hop.address)
        else:
            # Not the kernel's own unreachable route: rp_filter would then drop all that comes
            # from that address, a returning neighbour's probes included.
            way = self._site.traps.get(ipv6, BLACKHOLE)
        fallback = 0 if ipv6 else way.source or next(iter(self._sources.values()), 0)
        way = self._ways[hop, ipv6, source] = way._replace(source=source or fallback)
        return way

    def learned(self) -> tuple[list[bool], frozenset[Prefix]]:
        """The families that have networks outside the mesh, and the default routes."""
        return [ipv6 for ipv6 in DEFAULT_ROUTES if self._outside[ipv6]], self.defaults

    def rules(self) -> set[Rule]:
        return self._site.rules.rules(*self.learned(), self._flow_tables())

    def _flow_tables(self) -> Iterable[tuple[Flow, int, bool]]:
        for flow, route in self._flows.items():
            yield flow, route.table, flow.source == self.own_address(Prefix.host(flow.destination))

    def marked_flows(self) -> tuple[tuple[Flow, int | None], ...]:
        return tuple((flow, route.dscp) for flow, route in self._flows.items())
