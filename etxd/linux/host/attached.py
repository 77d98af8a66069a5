"""The networks that the host reaches without etxd: by its own routes, or another daemon's."""

from collections.abc import Iterable, Sequence

from etxd.config.filters import Candidate, RouteFilter, permits
from etxd.linux.host.devices import Host
from etxd.linux.host.layout import HostLayout
from etxd.linux.routing.routes import (
    MAIN_TABLE,
    RTN_THROW,
    RTN_UNICAST,
    RTN_UNREACHABLE,
    THROW,
    KernelRoute,
    KernelWay,
)
from etxd.linux.system.families import SHORTEST_NETWORK, outermost, within
from etxd.protocol.addresses import Address, Prefix, is_unicast
from etxd.protocol.networks.prefixes import PrefixMap

CONNECTED = 2  # the protocol `kernel`


class HostNetworks:
    """From the routes and the addresses, since one on `lo` has no route in the main table."""

    def __init__(self, host: Host, layout: HostLayout, routes: Iterable[KernelRoute], ipv6: bool):
        self._host = host
        self._mesh = [Prefix.of(prefix) for prefix in layout.prefixes]
        self._mesh_devices = {link.index for link in layout.links}
        self._routes: list[KernelRoute] = []
        #: Another daemon's routes through the mesh's interfaces: it serves the same mesh.
        self._rival_ways: dict[Prefix, KernelWay] = {}
        #: The default routes that such a daemon has given the host, or has just retracted.
        self.rival_defaults: set[Prefix] = set()
        #: The host's own default routes that hold only for one source.
        self.sourced: dict[Prefix, list[KernelWay]] = {}
        self._sort(routes)
        self._addresses = list(self._connected(layout, ipv6))
        self._ways: dict[Prefix, list[KernelWay]] = {}
        for route in self._routes:
            if ways := [way for way in route.ways if self._leads_outside(way)]:
                self._ways.setdefault(route.target.prefix, []).extend(ways)
        for network, index in self._addresses:
            self._ways.setdefault(network, []).append(KernelWay(index))
        self._ordered, self._known = sorted(self._ways), PrefixMap(self._ways.items())
        #: Those on the host's other interfaces. One without a carrier may have moved elsewhere.
        self.local = frozenset(
            network
            for network, index in self._addresses
            if index not in self._mesh_devices and host.has_carrier(index)
        )

    def _sort(self, routes: Iterable[KernelRoute]) -> None:
        first_seen = set()
        for route in routes:
            (table, prefix), way = route.target, route.ways[0]
            preferred = table == MAIN_TABLE and route.target not in first_seen
            first_seen.add(route.target)
            # Babel keeps a retracted route as unreachable for a while. It leads nowhere.
            retracted = way.kind == RTN_UNREACHABLE
            if not (route.is_daemons and (retracted or way.device in self._mesh_devices)):
                self._routes += [route] * _is_network(prefix)
                if preferred and prefix.source:
                    self.sourced[prefix] = list(filter(self._leads_outside, route.ways))
            elif preferred and not prefix.length:
                self.rival_defaults.add(prefix)
            elif preferred and _is_network(prefix.source or prefix) and self._works(way):
                self._rival_ways[prefix] = way if way.gateway and len(route.ways) == 1 else THROW

    def _connected(self, layout: HostLayout, ipv6: bool) -> Iterable[tuple[Prefix, int]]:
        """On a mesh interface, a second address or a second subnet counts too."""
        names: set[Address] = {int(e.address) for e in layout.interfaces.values() if e.address}
        assigned = [(a.index, int(a.local), Prefix.of(a.network)) for a in self._host.addresses]
        assigned += [(a.interface, a.local, a.network) for a in self._host.ipv6_addresses if ipv6]
        for index, local, network in assigned:
            if index in self._mesh_devices and any(map(network.holds, names)):
                network = Prefix.host(local)
                if local in names:
                    continue
            if _is_network(network) and index != layout.trap_index:
                yield network, index

    def _leads_outside(self, way: KernelWay) -> bool:
        return way.device in self._host.links and way.device not in self._mesh_devices

    def _works(self, way: KernelWay) -> bool:
        return self._host.has_carrier(way.device)

    def ways_into(self, prefix: Prefix) -> list[KernelWay]:
        """The ways to any part of it."""
        overlapping = dict.fromkeys([*within(self._ordered, prefix), *self._known.around(prefix)])
        return [way for network in overlapping for way in self._ways.get(network, ())]

    def address_in(self, prefix: Prefix | None) -> Address:
        """One of the host's IPv6 addresses, or 0."""
        usable = (each.local for each in self._host.ipv6_addresses if each.is_preferred)
        return min(filter(prefix.holds, usable), default=0) if prefix else 0

    def on_link(self, devices: Iterable[int]) -> set[Prefix]:
        """The networks that these interfaces are attached to."""
        devices = set(devices)
        return {
            network
            for network, ways in self._ways.items()
            if any(way.device in devices and not way.gateway for way in ways)
        }

    def in_reach(self, ranges: Sequence[Prefix]) -> set[Prefix]:
        """Those that neither the trap nor a learned network, in these ranges, must capture."""
        kept = {network for network in self.local if _covered(network, self._mesh)}
        for route in self._routes:
            prefix = route.target.prefix
            ways = [way for way in route.ways if way.kind != RTN_UNICAST or self._works(way)]
            if _covered(prefix, self._mesh):  # a mesh interface's own subnet is the mesh
                ways = [way for way in ways if way.gateway or way.device not in self._mesh_devices]
            if ways and self._competes(prefix, ranges):
                kept.add(prefix)
        return kept

    def rival_ways(self, ranges: Sequence[Prefix]) -> dict[Prefix, KernelWay]:
        return {p: way for p, way in self._rival_ways.items() if self._competes(p, ranges)}

    def _competes(self, prefix: Prefix, ranges: Sequence[Prefix]) -> bool:
        return prefix not in self._mesh and _covered(
            prefix.source or prefix, (*self._mesh, *ranges)
        )

    def ends(self, announced: Iterable[Prefix]) -> tuple[Prefix, ...]:
        """The destinations whose packets go no further in the mesh than this host."""
        own = (*announced, *self.local, *map(Prefix.host, self._host.all_addresses()))
        return outermost(
            each for each in own if _is_network(each) and not any(map(each.covers, self._mesh))
        )

    def redistributed(self, filters: Sequence[RouteFilter]) -> dict[Prefix, bool]:
        """The routes that pass, each with whether only another daemon has it."""
        if not filters:
            return {}
        found = [
            Candidate(prefix, self._host.links[index].name, CONNECTED)
            for prefix, index in self._addresses
            if self._host.has_carrier(index)
        ]
        for (table, prefix), protocol, ways in self._routes:
            for way in ways:
                summary = way.kind not in (RTN_UNICAST, RTN_THROW)  # such as a blackhole
                if summary or (self._leads_outside(way) and self._works(way)):
                    name = "" if summary else self._host.links[way.device].name
                    found.append(Candidate(prefix, name, protocol, table))
        passed: dict[Prefix, bool] = {}
        for each in found:
            if each.prefix not in self._mesh and permits(filters, each):
                passed[each.prefix] = passed.get(each.prefix, True) and not each.is_static
        return passed


def _is_network(prefix: Prefix) -> bool:
    return prefix.length >= SHORTEST_NETWORK and is_unicast(prefix.address)


def _covered(prefix: Prefix, ranges: Iterable[Prefix]) -> bool:
    return any(each.covers(prefix) for each in ranges)
