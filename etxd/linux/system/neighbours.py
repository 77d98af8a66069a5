"""The kernel's table of hardware addresses, by rtnetlink (linux/neighbour.h)."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_DELNEIGH, RTM_GETNEIGH, RTM_NEWNEIGH

from etxd.linux.system import netlink
from etxd.linux.system.families import pack, socket_family, unpack
from etxd.protocol.addresses import IPV6, Address

HEADER = struct.Struct("=B3xiHBB")  # family, interface, state, flags, type
NDA_DST, NDA_LLADDR = 1, 2
REACHABLE, NOARP, PERMANENT = 0x02, 0x40, 0x80
STATIC = NOARP | PERMANENT


class Entry(NamedTuple):
    interface: int
    address: Address
    hardware: bytes
    state: int

    def put(self, commands: netlink.Commands) -> None:
        request = self._key() + netlink.attribute(NDA_LLADDR, self.hardware)
        commands.request(RTM_NEWNEIGH, request, NLM_F_CREATE | NLM_F_REPLACE)

    def remove(self, commands: netlink.Commands) -> None:
        commands.request(RTM_DELNEIGH, self._key())

    def _key(self) -> bytes:
        family = socket_family(bool(self.address & IPV6))
        header = HEADER.pack(family, self.interface, self.state, 0, 0)
        return header + netlink.attribute(NDA_DST, pack(self.address))


def entries() -> Iterator[Entry]:
    for message in netlink.dump(RTM_GETNEIGH, bytes(HEADER.size)):
        _, interface, state, *_ = HEADER.unpack_from(message.payload)
        body = message.payload[HEADER.size :]
        address = unpack(netlink.field(body, NDA_DST))
        yield Entry(interface, address, netlink.field(body, NDA_LLADDR), state)
