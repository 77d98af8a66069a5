"""The host's links and addresses, as the kernel has them now."""

import socket
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network
from typing import Any

from pyroute2.netlink.rtnl import RTM_GETADDR, RTM_GETLINK
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_UP, ifinfmsg

from etxd.linux import netlink

ARPHRD_ETHER = 1


@dataclass(frozen=True)
class Link:
    index: int
    name: str
    mtu: int
    up: bool
    carrier: bool
    ethernet: bytes  # the hardware address, if it is of that kind


@dataclass(frozen=True)
class Address:
    index: int
    local: IPv4Address
    network: IPv4Network


@dataclass(frozen=True)
class Host:
    links: dict[int, Link]
    addresses: list[Address]

    def link_named(self, name: str) -> Link | None:
        return next((link for link in self.links.values() if link.name == name), None)

    def addresses_on(self, link: Link) -> list[Address]:
        return [address for address in self.addresses if address.index == link.index]

    def has_carrier(self, index: int) -> bool:
        return index in self.links and self.links[index].carrier


async def read_host() -> Host:
    links = await netlink.read(RTM_GETLINK, ifinfmsg, netlink.encode(ifinfmsg), _link)
    request = netlink.encode(ifaddrmsg, family=socket.AF_INET)
    addresses = await netlink.read(RTM_GETADDR, ifaddrmsg, request, _address)
    return Host({link.index: link for link in links}, addresses)


def _link(message: Any) -> Link:
    hardware = message.get_attr("IFLA_ADDRESS") if message["ifi_type"] == ARPHRD_ETHER else ""
    return Link(
        index=message["index"],
        name=str(message.get_attr("IFLA_IFNAME")),
        mtu=message.get_attr("IFLA_MTU"),
        up=bool(message["flags"] & IFF_UP),
        carrier=bool(message["flags"] & IFF_LOWER_UP),
        ethernet=bytes.fromhex(hardware.replace(":", "")),
    )


def _address(message: Any) -> Address:
    # On a point-to-point link IFA_ADDRESS is the peer's, and the connected network is around that.
    network = IPv4Network((message.get_attr("IFA_ADDRESS"), message["prefixlen"]), strict=False)
    return Address(message["index"], IPv4Address(message.get_attr("IFA_LOCAL")), network)
