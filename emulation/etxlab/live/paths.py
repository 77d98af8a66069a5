"""The path that a flow's packets would take now, as the nodes' kernels tell it."""

import socket
import struct
from dataclasses import dataclass

from etxd.linux.system import netlink
from etxd.protocol.addresses import address_of, format_address, link_local
from etxlab.live.lans import LAN
from etxlab.live.network import INTERFACE, Network

RTM_GETROUTE = 26
RTM_F_FIB_MATCH = 0x2000  # answer with the table's entry, whose prefix length we need
RTN_UNICAST, RTN_LOCAL = 1, 2
RTA_DST, RTA_SRC, RTA_IIF, RTA_OIF, RTA_GATEWAY = 1, 2, 3, 4, 5
RTA_VIA, RTA_IP_PROTO, RTA_SPORT, RTA_DPORT = 18, 27, 28, 29
_ROUTE = struct.Struct("=8BI")


@dataclass(frozen=True)
class Probe:
    """What a policy rule may look at in a packet."""

    source: str  # a node's name
    address: str
    protocol: int = socket.IPPROTO_UDP
    source_port: int = 0
    port: int = 0
    source_address: str | None = None  # of a client in the source's LAN


@dataclass(frozen=True)
class Walk:
    nodes: tuple[str, ...]
    arrived: bool = False
    looped: bool = False


class PathFinder:
    def __init__(self, network: Network) -> None:
        self._nodes, nodes = network.nodes, network.nodes.values()
        self._packed = {node.name: socket.inet_aton(node.address) for node in nodes}
        self._names = {address: name for name, address in self._packed.items()}
        for node in nodes:  # etxd derives a link-local address of its own from the IPv4 one
            for address in (node.link_local, format_address(link_local(address_of(node.address)))):
                self._names[_packed(address)] = node.name
        self._lan_indexes: dict[str, bytes] = {}
        self._kernels = {node.name: node.call(_open_kernel) for node in nodes}

    def walk(self, probe: Probe) -> Walk:
        """A walk is not atomic: routes that move under it can fake a loop, but not twice."""
        first = self._walk(probe)
        if not first.looped:
            return first
        second = self._walk(probe)
        return Walk(second.nodes, second.arrived, looped=second == first)

    def close(self) -> None:
        for handle, _ in self._kernels.values():
            handle.close()

    def _walk(self, probe: Probe) -> Walk:
        nodes = [probe.source]
        while (following := self._next_hop(nodes[-1], probe)) is not None:
            if following == nodes[-1]:
                return Walk(tuple(nodes), arrived=True)
            if following in nodes:
                return Walk((*nodes, following), looped=True)
            nodes.append(following)
        return Walk(tuple(nodes))

    def _next_hop(self, name: str, probe: Probe) -> str | None:
        """The node's own name if the packet is for it or its LAN; None without a route."""
        handle, interface = self._kernels[name]
        destination = _packed(probe.address)
        client = probe.source_address
        packet = {
            RTA_DST: destination,
            RTA_SRC: _packed(client) if client else self._packed[probe.source],
            RTA_IP_PROTO: bytes([probe.protocol]),
            RTA_SPORT: probe.source_port.to_bytes(2),
            RTA_DPORT: probe.port.to_bytes(2),
        }
        if name != probe.source:
            packet[RTA_IIF] = interface
        elif client:
            packet[RTA_IIF] = self._lan_index(name)
        family, bits = (socket.AF_INET6, 128) if ":" in probe.address else (socket.AF_INET, 32)
        question = _ROUTE.pack(family, bits, bits, 0, 0, 0, 0, 0, RTM_F_FIB_MATCH)
        question += b"".join(netlink.attribute(*each) for each in packet.items())
        try:
            answer = handle.query(RTM_GETROUTE, question)
        except OSError:
            return None
        _, prefix_length, *_, kind, _ = _ROUTE.unpack_from(answer)
        route = dict(netlink.attributes(answer[_ROUTE.size :]))
        if kind == RTN_LOCAL:
            return name
        if kind != RTN_UNICAST:
            return None
        if route.get(RTA_OIF) != interface:
            return name if route.get(RTA_OIF) == self._lan_index(name) else None
        if RTA_VIA in route:  # an IPv6 next hop for IPv4, after its two bytes of family
            return self._names.get(route[RTA_VIA][2:])
        # The interface's own subnet has no gateway either, but it is no daemon's route.
        return self._names.get(route.get(RTA_GATEWAY, destination if prefix_length == 32 else b""))

    def _lan_index(self, name: str) -> bytes:
        """Empty while the node has no LAN."""
        if name not in self._lan_indexes:
            try:
                self._lan_indexes[name] = self._nodes[name].call(_index_of, LAN)
            except OSError:
                return b""
        return self._lan_indexes[name]


def _packed(address: str) -> bytes:
    return socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address)


def _open_kernel() -> tuple[netlink.Commands, bytes]:
    return netlink.Commands(), _index_of(INTERFACE)


def _index_of(interface: str) -> bytes:
    return netlink.number_bytes(socket.if_nametoindex(interface))
