"""A node's forwarding table, looked up as Linux does it under the daemon's rules."""

from collections.abc import Iterable
from enum import Enum
from typing import TypeAlias

from etxd.protocol.actions import InstallFlow, InstallRoute, RemoveFlow, RemoveRoute, TrapRoute
from etxd.protocol.addresses import Address, Flow, Prefix
from etxd.protocol.networks.prefixes import PrefixMap

RouteAction: TypeAlias = InstallRoute | TrapRoute | RemoveRoute | InstallFlow | RemoveFlow


class Stop(Enum):
    """The ways in which a packet goes no further."""

    HERE = "delivered"
    TRAP = "held for a search"
    REFUSE = "refused"


class ForwardingTable:
    def __init__(self, address: Address, mesh: Prefix) -> None:
        self.address = address
        self.hosts: dict[Address, Address | Stop] = {}
        self.networks: dict[Prefix, Address | Stop] = {}
        self.flows: dict[Flow, Address | Stop] = {}
        self._mesh = mesh
        self._attached: dict[Prefix, None] = {}
        self._known = PrefixMap([(mesh, None)])  # every network that it has ever had

    @property
    def attached(self) -> tuple[Prefix, ...]:
        """The networks that this node reaches by itself."""
        return tuple(self._attached)

    @attached.setter
    def attached(self, networks: Iterable[Prefix]) -> None:
        self._attached = dict.fromkeys(networks)
        for network in self._attached:
            self._known.put(network, None)

    def clear(self) -> None:
        """As a daemon does when it stops."""
        for routes in (self.hosts, self.networks, self.flows):
            routes.clear()

    def apply(self, action: RouteAction) -> None:
        if isinstance(action, RemoveFlow):
            self.flows.pop(action.flow, None)
        elif isinstance(action, RemoveRoute):
            self.networks.pop(action.destination, None)
            if action.destination.is_host:
                self.hosts.pop(action.destination.address, None)
        else:
            way: Address | Stop = Stop.TRAP
            if not isinstance(action, TrapRoute):
                way = action.next_hop.address if action.next_hop else Stop.REFUSE
            if isinstance(action, InstallFlow):
                self.flows[action.flow] = way
            else:
                self.install(action.destination, way)

    def install(self, destination: Prefix, way: Address | Stop) -> None:
        if destination.is_host:
            self.hosts[destination.address] = way
        else:
            self.networks[destination] = way
            self._known.put(destination, None)

    def lookup(self, destination: Address, packet: Flow | None = None) -> Address | Stop:
        """The next hop: by a flow's own route if `packet` matches one, else the longest prefix."""
        if destination == self.address:
            return Stop.HERE
        if packet and (flow := best_match(self.flows, packet)):
            return self.flows[flow]
        return self.hosts.get(destination) or self._longest_match(destination)

    def _longest_match(self, destination: Address) -> Address | Stop:
        for prefix in self._known.around(Prefix.host(destination)):
            # Of equal prefixes the daemon's wins: its table comes before the host's own.
            if prefix in self.networks:
                return self.networks[prefix]
            if prefix == self._mesh:
                return Stop.TRAP
            if prefix in self._attached:
                return Stop.HERE
        return Stop.REFUSE


def best_match(flows: Iterable[Flow], packet: Flow) -> Flow | None:
    """A flow that names both ports comes first, then one that names the destination's."""
    matches = (flow for flow in flows if _covers(flow, packet))
    return max(matches, key=lambda f: (f.destination_port > 0, f.source_port > 0), default=None)


def _covers(flow: Flow, packet: Flow) -> bool:
    return (
        flow.destination == packet.destination
        and flow.source == packet.source
        and flow.protocol == packet.protocol
        and flow.source_port in (0, packet.source_port)
        and flow.destination_port in (0, packet.destination_port)
    )


def follow(
    tables: dict[Address, ForwardingTable],
    start: Address,
    destination: Address,
    packet: Flow | None = None,
) -> tuple[list[Address], Stop | None]:
    """The running nodes that a packet would visit, and how it would end: None is in a loop.

    The last node of a loop is the one that is reached for the second time.
    """
    visited: dict[Address, None] = {}
    way: Address | Stop = start
    while not isinstance(way, Stop):
        if way in visited:
            return [*visited, way], None
        if way not in tables:
            return list(visited), Stop.REFUSE
        visited[way] = None
        way = tables[way].lookup(destination, packet)
    return list(visited), way
