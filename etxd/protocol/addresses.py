"""Addresses as plain integers, which hash and compare far faster than `ipaddress` objects.

An IPv6 address has the bit `IPV6` set above its own 128, so the two families never compare equal.
"""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import NamedTuple, Self, TypeAlias

Address: TypeAlias = int

BROADCAST: Address = 0xFFFFFFFF
ANYCAST: Address = 0xF0000000  # 240.0.0.0/4, in which no host lives
IPV6: Address = 1 << 128
#: Set on an IPv6 address that is matched against a packet's source. With it, a prefix stands for
#: the default route of packets from there (RFC 9079).
FROM: Address = 1 << 129
_LINK_LOCAL: Address = IPV6 | int(IPv6Address("fe80::5efe:0:0"))  # RFC 5214 §6.1


def parse_address(text: str) -> Address:
    """A node's address. Raise ValueError unless `text` is a dotted quad."""
    return int(IPv4Address(text))


def address_of(address: IPv4Address | IPv6Address | str) -> Address:
    """Of either family."""
    parsed = ip_address(address) if isinstance(address, str) else address
    return int(parsed) | (IPV6 if parsed.version == 6 else 0)


def format_address(address: Address) -> str:
    if address >= IPV6:
        return str(IPv6Address(address ^ IPV6))
    return f"{address >> 24}.{address >> 16 & 255}.{address >> 8 & 255}.{address & 255}"


def is_unicast(address: Address) -> bool:
    """False for "this network", loopback, multicast, reserved ranges and IPv6's link-local one."""
    if address >= IPV6:
        return 0 < (address ^ IPV6) >> 112 < 0xFE80
    return address >> 24 not in (0, 127) and address >> 28 < 14


def is_multicast(address: Address) -> bool:
    return (address ^ IPV6) >> 120 == 0xFF if address >= IPV6 else address >> 28 == 14


def is_anycast(address: Address) -> bool:
    """Whether it stands for the owners of a shared prefix, of whom any will do."""
    return address >> 28 == ANYCAST >> 28 and address != BROADCAST


def link_local(address: Address) -> Address:
    """Where a node takes IPv6 packets. It follows from the IPv4 address, so needs no message."""
    return _LINK_LOCAL | address


class Prefix(NamedTuple):
    address: Address
    length: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raise ValueError unless `text` is a network in CIDR form with no host bits set."""
        return cls.of(ip_network(text) if ":" in text else IPv4Network(text))

    @classmethod
    def of(cls, network: IPv4Network | IPv6Network) -> Self:
        return cls(address_of(network.network_address), network.prefixlen)

    @classmethod
    def host(cls, address: Address) -> Self:
        return cls(address, 128 if address >= IPV6 else 32)

    @property
    def is_ipv6(self) -> bool:
        return self.address >= IPV6

    @property
    def is_default(self) -> bool:
        """Whether it leads anywhere: for all packets, or for those from one `source`."""
        return not self.length or self.address >= FROM

    @property
    def source(self) -> "Prefix | None":
        return Prefix(self.address ^ FROM, self.length) if self.address >= FROM else None

    @property
    def host_bits(self) -> int:
        return (128 if self.address >= IPV6 else 32) - self.length

    @property
    def is_host(self) -> bool:
        return self.host_bits == 0

    @property
    def last(self) -> Address:
        return self.address | (1 << self.host_bits) - 1

    def holds(self, address: Address) -> bool:
        start, length = self
        return (address ^ start) >> ((128 if start >= IPV6 else 32) - length) == 0

    def covers(self, other: "Prefix") -> bool:
        return self.length <= other.length and self.holds(other.address)

    def overlaps(self, other: "Prefix") -> bool:
        return self.covers(other) or other.covers(self)

    def __str__(self) -> str:
        if self.address >= FROM:
            return f"::/0 from {self.source}"
        return f"{format_address(self.address)}/{self.length}"


#: In a node's record it marks a border, in a way that every release passes on. No host has this
#: address (RFC 7600).
BORDER = Prefix.parse("192.0.0.8/32")


class Link(NamedTuple):
    """A neighbour as heard on one interface. A neighbour on two radios is two links."""

    interface: str
    address: Address


@dataclass(frozen=True, slots=True)
class Interface:
    """An interface that is up and has an address. None means the node-wide setting."""

    name: str
    address: Address
    broadcast: Address = BROADCAST
    probe_interval_s: float | None = None
    probe_size: int | None = None
    capacity_bps: int | None = None
    cost_factor: float = 1.0
    wired: bool = False
    retries: bool = False  # its link layer repeats a unicast frame until it is acknowledged
    mtu: int | None = None


class Flow(NamedTuple):
    """The packets that a reservation covers. `protocol` is the IP number; port 0 is any port."""

    source: Address
    destination: Address
    protocol: int
    source_port: int = 0
    destination_port: int = 0

    @property
    def reverse(self) -> "Flow":
        ports = (self.destination_port, self.source_port)
        return Flow(self.destination, self.source, self.protocol, *ports)
