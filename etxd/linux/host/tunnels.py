"""How to tell the packets that a tunnel sends, so that they can be kept out of the mesh."""

import asyncio
import socket
import struct
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from pyroute2.netlink import CTRL_CMD_GETFAMILY, GENL_ID_CTRL, NETLINK_GENERIC
from pyroute2.netlink.rtnl import RTM_GETLINK, RTM_GETNEIGH

from etxd.linux.host.devices import UPON_ANOTHER, Device, Host
from etxd.linux.system import netlink
from etxd.linux.system.families import unpack
from etxd.linux.system.netlink import attribute, field, number, number_attribute
from etxd.protocol.addresses import Address, is_unicast

# linux/rtnetlink.h, linux/neighbour.h
LINK = struct.Struct("=4xi8x")  # the interface's index
NEIGHBOUR = struct.Struct("=B3xi4x")  # family, interface
LINK_DATA, NDA_DST = (18, 2), 1  # IFLA_LINKINFO, and IFLA_INFO_DATA inside it
#: By kind of link, the attribute that holds the far end (linux/if_tunnel.h).
REMOTE = dict.fromkeys(("gre", "gretap", "ip6gre", "ip6gretap"), 7)
REMOTE |= dict.fromkeys(("ipip", "sit", "ip6tnl"), 3)
# linux/genetlink.h, linux/wireguard.h
GENERIC = struct.Struct("=BB2x")  # command, version
FAMILY_ID, FAMILY_NAME = 1, 2
WG_GET_DEVICE, WG_IFINDEX, WG_LISTEN_PORT = 0, 1, 6

WIREGUARD_SOCKETS = Path("/run/wireguard")  # of the implementations outside the kernel
ANSWER_S = 0.5


class Underlay(NamedTuple):
    """The host's own packets to this address, or from this UDP port."""

    endpoint: Address = 0
    port: int = 0


class Tunnels:
    """WireGuard is known by its port, since its peers' addresses change without notice."""

    def __init__(self) -> None:
        self._ports: dict[int, int] = {}  # by interface; kept, for a program that is slow to answer

    async def underlays(self, host: Host, indexes: Iterable[int]) -> frozenset[Underlay]:
        """Of the tunnels that these interfaces are, or are made of."""
        found: set[Underlay] = set()
        links = _beneath(host, indexes)
        self._ports = {link.index: self._ports.get(link.index, 0) for link in links}
        for link in links:
            with suppress(OSError):  # it has just gone, or it is no WireGuard
                if link.kind == "wireguard":
                    self._ports[link.index] = _kernel_port(link)
                elif link.kind == "tun":
                    self._ports[link.index] = await _program_port(link)
                else:
                    found |= {Underlay(each) for each in _endpoints(link) if is_unicast(each)}
        return frozenset(found | {Underlay(port=port) for port in self._ports.values() if port})


def _beneath(host: Host, indexes: Iterable[int]) -> list[Device]:
    found: dict[int, Device] = {}
    waiting = list(indexes)
    while waiting:
        if (link := host.links.get(waiting.pop())) and link.index not in found:
            found[link.index] = link
            waiting += [port.index for port in host.links.values() if port.master == link.index]
            waiting += [link.lower] * (link.kind in UPON_ANOTHER)
    return list(found.values())


def _endpoints(link: Device) -> list[Address]:
    if link.kind == "vxlan":  # its `remote` is in the forwarding table too
        entries = netlink.dump(RTM_GETNEIGH, NEIGHBOUR.pack(socket.AF_BRIDGE, link.index))
        return [unpack(field(each.payload[NEIGHBOUR.size :], NDA_DST)) for each in entries]
    if link.kind not in REMOTE:
        return []
    with closing(netlink.Reader()) as reader:
        about = reader.get(RTM_GETLINK, LINK.pack(link.index)).payload[LINK.size :]
    return [unpack(field(about, *LINK_DATA, REMOTE[link.kind]))]


def _kernel_port(link: Device) -> int:
    with closing(netlink.Reader(NETLINK_GENERIC)) as reader:
        question = GENERIC.pack(CTRL_CMD_GETFAMILY, 1) + attribute(FAMILY_NAME, b"wireguard\0")
        family = field(reader.get(GENL_ID_CTRL, question).payload[GENERIC.size :], FAMILY_ID)
        question = GENERIC.pack(WG_GET_DEVICE, 1) + number_attribute(WG_IFINDEX, link.index)
        first, *_ = reader.dump(number(family), question)
    return number(field(first.payload[GENERIC.size :], WG_LISTEN_PORT))


async def _program_port(link: Device) -> int:
    async with asyncio.timeout(ANSWER_S):
        reader, writer = await asyncio.open_unix_connection(WIREGUARD_SOCKETS / f"{link.name}.sock")
        with closing(writer):
            writer.write(b"get=1\n\n")
            while line := (await reader.readline()).strip():
                key, _, value = line.partition(b"=")
                if key == b"listen_port" and value.isdigit():
                    return int(value)
    return 0
