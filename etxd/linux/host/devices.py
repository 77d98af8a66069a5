"""The host's links and addresses, as the kernel has them now."""

import socket
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network
from typing import Any, NamedTuple

from pyroute2.netlink.rtnl import RTM_GETADDR, RTM_GETLINK
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_UP, ifinfmsg

from etxd.linux.links.nl80211 import wireless_indexes
from etxd.linux.system import netlink
from etxd.linux.system.families import prefix_around
from etxd.protocol.addresses import Prefix, address_of

ARPHRD_ETHER = 1
LOOPBACK = 1  # its index, in every namespace
IFA_F_DADFAILED, IFA_F_DEPRECATED, IFA_F_TENTATIVE = 0x08, 0x20, 0x40
CABLES = (None, "dsa", "veth")  # kinds of link; a network card has none
UPON_ANOTHER = ("vlan", "macvlan", "ipvlan")
MADE_OF_PORTS = ("bridge", "bond", "team")


@dataclass(frozen=True)
class Device:
    index: int
    name: str
    mtu: int
    up: bool
    carrier: bool
    ethernet: bytes  # the hardware address, if it is of that kind
    kind: str | None = None
    lower: int = 0  # the index of the link that it rests on
    master: int = 0  # of the bridge or bond that it is a port of


@dataclass(frozen=True)
class Ipv4Assignment:
    index: int
    local: IPv4Address
    network: IPv4Network
    metric: int = 0


class Ipv6Assignment(NamedTuple):
    interface: int
    local: int
    network: Prefix
    flags: int

    @property
    def is_preferred(self) -> bool:
        return not self.flags & (IFA_F_DADFAILED | IFA_F_DEPRECATED | IFA_F_TENTATIVE)


@dataclass(frozen=True)
class Host:
    links: dict[int, Device]
    addresses: list[Ipv4Assignment]
    ipv6_addresses: list[Ipv6Assignment] = field(default_factory=list)
    radios: frozenset[int] = frozenset()

    def all_addresses(self) -> frozenset[int]:
        ipv4 = (int(address.local) for address in self.addresses)
        return frozenset([*ipv4, *(address.local for address in self.ipv6_addresses)])

    def is_wired(self, link: Device) -> bool:
        """Whether it is Ethernet all the way down. A tunnel may cross anything, so it is not."""
        if link.kind in UPON_ANOTHER:
            return link.lower in self.links and self.is_wired(self.links[link.lower])
        if link.kind in MADE_OF_PORTS:
            ports = [port for port in self.links.values() if port.master == link.index]
            return bool(ports) and all(map(self.is_wired, ports))
        return bool(link.ethernet) and link.kind in CABLES and link.index not in self.radios

    def radios_under(self, link: Device) -> list[Device]:
        """The Wi-Fi devices that carry its frames: itself, or those below a bridge or a VLAN."""
        if link.kind in UPON_ANOTHER:
            return self.radios_under(self.links[link.lower]) if link.lower in self.links else []
        if link.kind in MADE_OF_PORTS:
            ports = (port for port in self.links.values() if port.master == link.index)
            return [radio for port in ports for radio in self.radios_under(port)]
        return [link] if link.index in self.radios else []

    def link_named(self, name: str) -> Device | None:
        return next((link for link in self.links.values() if link.name == name), None)

    def addresses_on(self, link: Device) -> list[Ipv4Assignment]:
        return [address for address in self.addresses if address.index == link.index]

    def has_carrier(self, index: int) -> bool:
        return index in self.links and self.links[index].carrier


async def read_host() -> Host:
    links = await netlink.read(RTM_GETLINK, ifinfmsg, netlink.encode(ifinfmsg), _link)
    request = netlink.encode(ifaddrmsg, family=socket.AF_INET)
    addresses = await netlink.read(RTM_GETADDR, ifaddrmsg, request, _address)
    request = netlink.encode(ifaddrmsg, family=socket.AF_INET6)
    ipv6 = await netlink.read(RTM_GETADDR, ifaddrmsg, request, _ipv6_address)
    cards = any(link.ethernet and link.kind is None for link in links)
    radios = wireless_indexes() if cards else frozenset()
    return Host({link.index: link for link in links}, addresses, ipv6, radios)


def _link(message: Any) -> Device:
    hardware = message.get_attr("IFLA_ADDRESS") if message["ifi_type"] == ARPHRD_ETHER else ""
    elsewhere = message.get_attr("IFLA_LINK_NETNSID") is not None  # then the index is not ours
    return Device(
        index=message["index"],
        name=str(message.get_attr("IFLA_IFNAME")),
        mtu=message.get_attr("IFLA_MTU"),
        up=bool(message["flags"] & IFF_UP),
        carrier=bool(message["flags"] & IFF_LOWER_UP),
        ethernet=bytes.fromhex(hardware.replace(":", "")),
        kind=message.get_nested("IFLA_LINKINFO", "IFLA_INFO_KIND"),
        lower=0 if elsewhere else message.get_attr("IFLA_LINK") or 0,
        master=message.get_attr("IFLA_MASTER") or 0,
    )


def _address(message: Any) -> Ipv4Assignment:
    # On a point-to-point link IFA_ADDRESS is the peer's, and the connected network is around that.
    network = IPv4Network((message.get_attr("IFA_ADDRESS"), message["prefixlen"]), strict=False)
    local = IPv4Address(message.get_attr("IFA_LOCAL"))
    return Ipv4Assignment(
        message["index"], local, network, message.get_attr("IFA_RT_PRIORITY") or 0
    )


def _ipv6_address(message: Any) -> Ipv6Assignment | None:
    if message["family"] != socket.AF_INET6:  # a kernel without IPv6 lists its other families
        return None
    far = message.get_attr("IFA_ADDRESS")
    local = address_of(message.get_attr("IFA_LOCAL") or far)
    network = prefix_around(address_of(far), message["prefixlen"])
    return Ipv6Assignment(message["index"], local, network, message["flags"])
