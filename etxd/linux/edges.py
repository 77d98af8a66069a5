"""Where the mesh meets the rest of the host: what to offer, what to leave alone, what to guard."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from math import inf

from etxd.linux.gateway.uplinks import Uplinks
from etxd.linux.host.attached import HostNetworks
from etxd.linux.host.devices import LOOPBACK, Host
from etxd.linux.host.layout import HostLayout
from etxd.linux.host.tunnels import Tunnels, Underlay
from etxd.linux.netfilter.guard import Guard
from etxd.linux.routing.routes import MAIN_TABLE, THROW, KernelWay, read_host_routes
from etxd.linux.settings import KernelSettings
from etxd.linux.system import netlink
from etxd.linux.system.families import (
    DEFAULT_ROUTES,
    NOT_THE_INTERNET,
    SHORTEST_NETWORK,
    outermost,
)
from etxd.protocol.addresses import Address, Prefix

#: Another daemon's neighbours may send by this node for this long after its routes have gone.
RIVAL_MEMORY_S = 120.0


@dataclass(frozen=True)
class Edges:
    """One reading of the host. Interfaces are indexes."""

    #: Each network to announce, with the reason why it is out of reach, or None.
    offers: Mapping[Prefix, str | None] = field(default_factory=dict)
    costs: Mapping[Prefix, float] = field(default_factory=dict)  # of the default routes among them
    external: frozenset[Prefix] = frozenset()  # those of them that another daemon gave the host
    exits: Mapping[Prefix, Collection[int]] = field(default_factory=dict)  # the ways to each
    local: frozenset[Prefix] = frozenset()  # the networks on the host's other interfaces
    addresses: frozenset[Address] = frozenset()  # all of the host's
    kept: frozenset[Prefix] = frozenset()  # left to the host's own routes
    ends: tuple[Prefix, ...] = ()  # the destinations whose packets leave the mesh here
    rival_ways: Mapping[Prefix, KernelWay] = field(default_factory=dict)  # see `HostNetworks`
    rival_defaults: frozenset[Prefix] = frozenset()
    rival_until: float = -inf
    underlays: frozenset[Underlay] = frozenset()
    uplink_links: frozenset[Prefix] = frozenset()  # the networks on the uplinks' own links

    @property
    def forwarders(self) -> set[int]:
        """The interfaces that lead to announced IPv4 networks."""
        return {i for prefix, each in self.exits.items() if not prefix.is_ipv6 for i in each}

    def uplinks(self, ipv6: bool) -> set[int]:
        shared = (each for p, each in self.exits.items() if p.is_default and p.is_ipv6 == ipv6)
        return {index for each in shared for index in each}

    def uplink_addresses(self, host: Host) -> frozenset[Address]:
        ipv4 = (int(a.local) for a in host.addresses if a.index in self.uplinks(ipv6=False))
        ipv6 = (a.local for a in host.ipv6_addresses if a.interface in self.uplinks(ipv6=True))
        return frozenset((*ipv4, *ipv6))

    def ipv6_sources(self, host: Host) -> tuple[Address, ...]:
        """The host's addresses that the mesh can answer."""
        announced = [p for p, fault in self.offers.items() if p.is_ipv6 and p.length and not fault]
        usable = (each.local for each in host.ipv6_addresses if each.is_preferred)
        return tuple(sorted(a for a in usable if any(prefix.holds(a) for prefix in announced)))


class EdgeSurvey:
    def __init__(self, commands: netlink.Commands, changed: Callable[[], None]) -> None:
        self.uplinks = Uplinks(commands, changed)
        self._tunnels = Tunnels()
        self._rival_until = -inf

    async def read(self, host: Host, layout: HostLayout, settings: KernelSettings) -> Edges:
        announce = [each for each in settings.announce if each.is_ipv6 in settings.families]
        routes = [
            route
            for ipv6 in settings.families
            for table in (MAIN_TABLE, *settings.other_tables)
            for route in await read_host_routes(ipv6, table)
        ]
        networks = HostNetworks(host, layout, routes, settings.ipv6)
        await self.uplinks.reconcile(host, layout, networks, announce, settings.uplink_probes)
        faults, redistributed = self.uplinks.faults(), networks.redistributed(settings.redistribute)
        offers = dict.fromkeys(redistributed) | faults
        ways = {prefix: networks.ways_into(prefix) for prefix in redistributed} | self.uplinks.ways
        exits = {prefix: {way.device for way in each} for prefix, each in ways.items()}
        uplinks = {index for prefix, each in exits.items() if prefix.is_default for index in each}
        dead = {prefix for prefix, fault in faults.items() if fault}
        ranges = (
            tuple(DEFAULT_ROUTES.values()) if settings.accept_default_route else settings.accept
        )
        if rival_ways := networks.rival_ways(ranges):
            self._rival_until = inf
        else:
            now = asyncio.get_running_loop().time()
            self._rival_until = min(self._rival_until, now + RIVAL_MEMORY_S)
        offered_lans = {prefix for prefix in offers if not prefix.is_default}
        external = frozenset(p for p, only in redistributed.items() if only and p not in faults)
        kept = networks.in_reach(ranges) | offered_lans | networks.sourced.keys() - offers.keys()
        # A learned default route for any source must not take this gateway's own packets.
        served = dict.fromkeys((p for p in offers if p.source and p not in dead), THROW)
        return Edges(
            offers=offers,
            costs={p: settings.gateway_cost + cost for p, cost in self.uplinks.costs().items()},
            external=external,
            exits=exits,
            local=networks.local,
            addresses=host.all_addresses(),
            kept=frozenset(kept - dead - external),
            ends=networks.ends(offers.keys() - dead),
            rival_ways=rival_ways | served,
            rival_defaults=frozenset(networks.rival_defaults),
            rival_until=self._rival_until,
            underlays=await self._tunnels.underlays(
                host, {*uplinks, *(link.index for link in layout.links)}
            ),
            uplink_links=frozenset(networks.on_link(uplinks)),
        )


def plan_guard(
    edges: Edges,
    host: Host,
    layout: HostLayout,
    settings: KernelSettings,
    ipv6: bool,
    opened: Collection[int],
    trusted: Collection[int],
    clashes: Collection[Prefix],
) -> Guard:
    """`opened` forward because of etxd, and `trusted` because of the operator.

    `clashes` are the host's networks that overlap one which another node announces.
    """
    mesh = {link.index for link in layout.links}
    everything, uplinks = DEFAULT_ROUTES[ipv6], edges.uplinks(ipv6)
    networks = defaultdict(list)
    for prefix, indexes in edges.exits.items():
        for index in indexes if not prefix.is_default and prefix.is_ipv6 == ipv6 else ():
            networks[index].append(prefix)
    # A host that forwarded already keeps what it reached, but for what etxd's routes bring to it.
    # Beside another daemon it cannot tell whose routes brought a packet.
    closed = [each for each in clashes if each.is_ipv6 == ipv6]
    if settings.accept_default_route or uplinks:
        closed = [everything]
    if asyncio.get_running_loop().time() < edges.rival_until:
        closed = []
    if not mesh.isdisjoint(opened):
        closed = [everything]
    accepted = (each for each in settings.accept if each.length >= SHORTEST_NETWORK)
    ranges = (*map(Prefix.of, layout.prefixes), *accepted, *NOT_THE_INTERNET)
    # IPv4 hides a site behind private addresses. IPv6 gives it public ones.
    private = [*ranges, *(each for each in edges.uplink_links if each.is_ipv6)]
    addressed = (
        {a.interface for a in host.ipv6_addresses} if ipv6 else {a.index for a in host.addresses}
    )
    inside = {*mesh, layout.trap_index, LOOPBACK}
    others = set(opened) - inside
    return Guard(
        networks=tuple((index, outermost(each)) for index, each in sorted(networks.items())),
        uplinks=tuple(sorted(uplinks)),
        private=outermost(p for p in private if p.is_ipv6 == ipv6) if uplinks else (),
        closed=outermost(closed),
        opened=None if ipv6 and opened else tuple(sorted(others)),
        trusted=tuple(sorted(addressed.intersection(trusted) - inside)),
        bridges=tuple(sorted(i for i in others if host.links[i].kind == "bridge")),
    )
