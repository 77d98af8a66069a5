"""The host's own programs: which groups they have joined, and the routes that they send by."""

import socket
import struct
import sys
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_NEWROUTE

from etxd.linux.routing import routes
from etxd.linux.routing.routes import KernelWay
from etxd.linux.system import netlink
from etxd.linux.system.families import pack, socket_family
from etxd.linux.system.netlink import attribute, number_attribute
from etxd.protocol.addresses import IPV6, Address, Prefix

IGMP, MLD = Path("/proc/self/net/igmp"), Path("/proc/self/net/igmp6")
#: The kernel keeps IPv6's multicast routes in the local table, at 256, and reads that table first.
LOCAL_TABLE, METRIC, RTA_PRIORITY = 255, 255, 6
PROTOCOL = routes.PROTOCOL + 1

Membership = tuple[int, Address]  # an interface's index, and a group


class Programs:
    """The kernel takes a packet only on an interface where its group has been joined.

    It then gives it to each socket of that group. So etxd joins, for a program that chose one
    interface, the others on which packets may come.
    """

    def __init__(self) -> None:
        self._own: dict[Membership, socket.socket] = {}

    def joined(self, interfaces: Collection[int]) -> set[Membership]:
        users = Counter(dict(_read_users())) - Counter(self._own.keys())
        return {each for each in users if each[0] in interfaces}

    def join(self, wanted: set[Membership]) -> None:
        for each in self._own.keys() - wanted:
            self._own.pop(each).close()
        for index, group in wanted - self._own.keys():
            sock = socket.socket(socket_family(group >= IPV6), socket.SOCK_DGRAM)
            try:
                join_group(sock, index, group)
                self._own[index, group] = sock
            except OSError:  # the interface has just gone
                sock.close()


def join_group(sock: socket.socket, index: int, group: Address) -> None:
    if group >= IPV6:
        request = struct.pack("16si", pack(group), index)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
    else:
        request = struct.pack("4s4xi", pack(group), index)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)


def _read_users() -> Iterator[tuple[Membership, int]]:
    index = 0
    for line in IGMP.read_bytes().splitlines()[1:]:
        words = line.split()
        if line.startswith(b"\t"):  # the address is printed as a number in the host's byte order
            group = int.from_bytes(int(words[0], 16).to_bytes(4, sys.byteorder))
            yield (index, group), int(words[1])
        else:
            index = int(words[0])
    with suppress(FileNotFoundError):  # a kernel without IPv6
        for words in map(bytes.split, MLD.read_bytes().splitlines()):
            yield (int(words[0]), IPV6 | int(words[2], 16)), int(words[3])


async def set_routes(wanted: dict[Prefix, KernelWay]) -> None:
    """Without them, a program that names no interface would use the default route, or none."""
    present = {
        route.target.prefix: route.ways[0]
        for ipv6 in (False, True)
        async for route in routes.read_table(ipv6, LOCAL_TABLE, PROTOCOL)
    }
    with closing(netlink.Commands()) as commands:
        for prefix in present.keys() - wanted.keys():
            commands.request(RTM_DELROUTE, _route(prefix))
        for prefix, way in wanted.items() - present.items():
            request = _route(prefix) + number_attribute(routes.RTA_OIF, way.device)
            request += attribute(routes.RTA_METRICS, number_attribute(routes.RTAX_MTU, way.mtu))
            request += attribute(routes.RTA_PREFSRC, pack(way.source)) if way.source else b""
            commands.request(RTM_NEWROUTE, request, NLM_F_CREATE | NLM_F_REPLACE)


def _route(prefix: Prefix) -> bytes:
    family = socket_family(prefix.is_ipv6)
    fields = (prefix.length, 0, 0, LOCAL_TABLE, PROTOCOL, 0, routes.RTN_UNICAST, 0)
    request = routes.HEADER.pack(family, *fields) + attribute(routes.RTA_DST, pack(prefix.address))
    return request + number_attribute(RTA_PRIORITY, METRIC)
