"""The routes and rules that the kernel should have. Nothing here touches the kernel."""

from collections.abc import Sequence
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Network
from itertools import count
from typing import NamedTuple

from etxd.linux.layout import UP, Layout
from etxd.linux.routes import BLACKHOLE, MAIN_TABLE, THROW, Target, Way
from etxd.linux.rules import Rule
from etxd.linux.ruleset import RELEASED_MARK, precedence
from etxd.protocol.addresses import Address, Flow, Link, Prefix

# Rule priorities. The kernel's own rules are local at 0, main at 32766 and default at 32767.
# Each kind has its own, since a request to delete a rule matches any that has more selectors.
RELEASED = 649
RESERVED_FLOW = 650  # to 653, by precedence
MESH = 654
UPLINK_PROBE = 32760
DEAD_NETWORK = 32761
HOST_NETWORKS = 32762
LEARNED = 32763
TRANSIT = 32764
DEAD_DEFAULT = 32765
LEARNED_DEFAULT = 32768

RELEASE_TABLE = 654000
FIRST_FLOW_TABLE = 654001


def as_prefix(network: IPv4Network) -> Prefix:
    return Prefix(int(network.network_address), network.prefixlen)


class _FlowRoute(NamedTuple):
    target: Target
    dscp: int | None


class Plan:
    """Joins what the protocol asks for with what the host is like."""

    def __init__(self, table: int) -> None:
        self._table = table
        self._layout = Layout()
        self._trap_index = 0
        self._sources: dict[Prefix, Address] = {}  # this node's address in each mesh prefix
        self._exits: dict[str, Way] = {}  # the interfaces that are up
        self._fixed: dict[Target, Way] = {}
        self._dead: list[IPv4Network] = []
        self._probes: Sequence[IPv4Address] = ()
        self._hops: dict[Target, Link | None] = {}  # None: unreachable
        self._learned: set[Target] = set()  # those of _hops that lie outside the mesh
        self._flows: dict[Flow, _FlowRoute] = {}

    def adopt(
        self,
        layout: Layout,
        trap_index: int,
        announced: dict[IPv4Network, bool],
        probes: Sequence[IPv4Address],
    ) -> None:
        """Take in the host's present state. `announced` says which networks are within reach."""
        self._layout, self._trap_index, self._probes = layout, trap_index, probes
        self._sources = {as_prefix(p): int(layout.address_in(p) or 0) for p in layout.prefixes}
        self._exits = {
            name: Way(interface.link.index, source=int(interface.address))
            for name, interface in layout.interfaces.items()
            if interface.state == UP and interface.link and interface.address
        }
        self._dead = [network for network, alive in announced.items() if not alive]
        # Neither the trap nor a shorter learned prefix may capture a network that is attached here.
        attached = [network for network, alive in announced.items() if alive]
        attached += [
            network
            for network in layout.own_networks - {*self._dead}
            if any(network.subnet_of(prefix) for prefix in layout.prefixes)
        ]
        self._fixed = {Target(self._table, as_prefix(network)): THROW for network in attached}
        for prefix, source in self._sources.items():
            self._fixed[Target(self._table, prefix)] = Way(trap_index, source=source)
        self._learned = {target for target in self._hops if self._is_learned(target)}

    def _is_learned(self, target: Target) -> bool:
        inside = any(prefix.covers(target.prefix) for prefix in self._sources)
        return target.table == self._table and not inside

    def own_address(self, destination: Prefix) -> Address:
        """The address to speak from, whichever interface a packet leaves by; 0 if there is none."""
        covering = (source for mesh, source in self._sources.items() if mesh.covers(destination))
        return next(covering, 0)

    def set_route(self, destination: Prefix, hop: Link | None, table: int = 0) -> Target:
        target = Target(table or self._table, destination)
        self._hops[target] = hop
        if self._is_learned(target):
            self._learned.add(target)
        return target

    def remove_route(self, destination: Prefix, table: int = 0) -> Target:
        target = Target(table or self._table, destination)
        self._hops.pop(target, None)
        self._learned.discard(target)
        return target

    def set_flow(self, flow: Flow, hop: Link | None, dscp: int | None) -> Target:
        """Each flow has a table of its own, so that a new next hop is one replacement."""
        if flow in self._flows:
            target = self._flows[flow].target
        else:
            taken = {route.target.table for route in self._flows.values()} | {self._table}
            table = next(table for table in count(FIRST_FLOW_TABLE) if table not in taken)
            target = Target(table, Prefix(flow.destination, 32))
        self._flows[flow] = _FlowRoute(target, dscp)
        self._hops[target] = hop
        return target

    def remove_flow(self, flow: Flow) -> Target | None:
        if flow not in self._flows:
            return None
        target = self._flows.pop(flow).target
        del self._hops[target]
        return target

    @property
    def has_routes(self) -> bool:
        return bool(self._hops)

    @property
    def has_learned_routes(self) -> bool:
        return bool(self._learned)

    def is_unreachable(self, address: Address) -> bool:
        """Whether the longest match is a route that the protocol has marked unreachable."""
        own = Target(self._table, Prefix(address, 32))
        if own in self._hops or any(prefix.holds(address) for prefix in self._sources):
            return self._hops.get(own, True) is None
        matches = [target for target in self._learned if target.prefix.holds(address)]
        return bool(matches) and self._hops[max(matches, key=lambda t: t.prefix.length)] is None

    def targets(self) -> set[Target]:
        return self._fixed.keys() | self._hops.keys()

    def way(self, target: Target) -> Way | None:
        if target in self._fixed or target not in self._hops:
            return self._fixed.get(target)
        hop, source = self._hops[target], self.own_address(target.prefix)
        if hop and (way := self._exits.get(hop.interface)):
            return Way(way.device, hop.address, source or way.source)
        if target.table != self._table:
            return BLACKHOLE
        # Not the kernel's own unreachable route: rp_filter would then drop all that comes from
        # that address, a returning neighbour's probes included.
        return Way(self._trap_index, source=source or next(iter(self._sources.values()), 0))

    def rules(self) -> set[Rule]:
        rules = {Rule(MESH, self._table, prefix) for prefix in self._layout.prefixes}
        rules.add(Rule(RELEASED, RELEASE_TABLE, mark=RELEASED_MARK))
        for flow, route in self._flows.items():
            rules.add(rule := _flow_rule(flow, route.target.table))
            # An unbound UDP socket's packet is routed once, before it has a source address.
            if flow.source == self.own_address(route.target.prefix):
                rules.add(replace(rule, source=IPv4Network("0.0.0.0/32")))
        return rules | self._gateway_rules() if self._learned else rules

    def _gateway_rules(self) -> set[Rule]:
        """The host's own routes come first, then learned ones; and likewise for default routes."""
        rules = {
            Rule(HOST_NETWORKS, MAIN_TABLE, skip_default_route=True),
            Rule(LEARNED, self._table, skip_default_route=True),
            Rule(LEARNED_DEFAULT, self._table),
        }
        # What a relay passes on is meant for the gateway, not for the relay's own default route.
        rules |= {Rule(TRANSIT, self._table, arrived_on=name) for name in self._layout.interfaces}
        # A gateway whose uplink has died still has its route there, and must prefer the mesh.
        for network in self._dead:
            if network.prefixlen:
                rules.add(Rule(DEAD_NETWORK, self._table, network, skip_default_route=True))
            else:
                rules.add(Rule(DEAD_DEFAULT, self._table))
                rules |= {Rule(UPLINK_PROBE, MAIN_TABLE, IPv4Network(a)) for a in self._probes}
        return rules

    def marked_flows(self) -> tuple[tuple[Flow, int], ...]:
        return tuple((f, route.dscp) for f, route in self._flows.items() if route.dscp is not None)


def _flow_rule(flow: Flow, table: int) -> Rule:
    return Rule(
        RESERVED_FLOW + precedence(flow),
        table,
        destination=IPv4Network(flow.destination),
        source=IPv4Network(flow.source),
        ip_protocol=flow.protocol,
        source_port=flow.source_port or None,
        destination_port=flow.destination_port or None,
    )
