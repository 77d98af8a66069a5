"""The networks that the host reaches by itself, without the mesh."""

from collections.abc import Iterable, Sequence

from etxd.config.filters import RouteFilter, permits
from etxd.linux.host.devices import Host
from etxd.linux.host.layout import HostLayout
from etxd.linux.routing.routes import RTN_THROW, RTN_UNICAST, KernelRoute, KernelWay
from etxd.linux.system.families import SHORTEST_NETWORK, outermost, within
from etxd.protocol.addresses import Address, Prefix, is_unicast
from etxd.protocol.networks.prefixes import PrefixMap

CONNECTED_OR_STATIC = (2, 3, 4)  # the protocols kernel, boot (as `ip route add` has it) and static


class HostNetworks:
    """From the main table and the addresses, since one on `lo` has no route there."""

    def __init__(self, host: Host, layout: HostLayout, routes: Iterable[KernelRoute], ipv6: bool):
        self._host = host
        self._mesh = [Prefix.of(prefix) for prefix in layout.prefixes]
        self._mesh_devices = {link.index for link in layout.links}
        self._routes = [route for route in routes if _is_network(route.target.prefix)]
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

    def ways_into(self, prefix: Prefix) -> list[KernelWay]:
        """The ways to any part of it."""
        overlapping = dict.fromkeys([*within(self._ordered, prefix), *self._known.around(prefix)])
        return [way for network in overlapping for way in self._ways.get(network, ())]

    def in_reach(self, ranges: Sequence[Prefix]) -> set[Prefix]:
        """Those that a learned network, which lies in these ranges, must not capture."""
        routed = {
            route.target.prefix
            for route in self._routes
            if any(way.kind != RTN_UNICAST or self._works(way) for way in route.ways)
        }
        outside = {p for p in routed if _covered(p, ranges) and not _covered(p, self._mesh)}
        return outside | {network for network in self.local if _covered(network, self._mesh)}

    def ends(self, announced: Iterable[Prefix]) -> tuple[Prefix, ...]:
        """The destinations whose packets go no further in the mesh than this host."""
        own = (*announced, *self.local, *map(Prefix.host, self._host.all_addresses()))
        return outermost(
            each for each in own if _is_network(each) and not any(map(each.covers, self._mesh))
        )

    def _works(self, way: KernelWay) -> bool:
        return self._host.has_carrier(way.device)

    def redistributed(self, filters: Sequence[RouteFilter]) -> dict[Prefix, int]:
        """The connected and static routes that pass, each with its interface's index or 0."""
        if not filters:
            return {}
        found = [each for each in self._addresses if self._host.has_carrier(each[1])]
        for (_, prefix), protocol, ways in self._routes:
            for way in ways if protocol in CONNECTED_OR_STATIC else ():
                summary = way.kind not in (RTN_UNICAST, RTN_THROW)  # such as a blackhole
                if summary or (self._leads_outside(way) and self._works(way)):
                    found.append((prefix, way.device))
        names = {index: link.name for index, link in self._host.links.items()}
        return {
            prefix: index
            for prefix, index in found
            if prefix not in self._mesh and permits(filters, prefix, names.get(index, ""))
        }


def _is_network(prefix: Prefix) -> bool:
    return prefix.length >= SHORTEST_NETWORK and is_unicast(prefix.address)


def _covered(prefix: Prefix, ranges: Iterable[Prefix]) -> bool:
    return any(each.covers(prefix) for each in ranges)
