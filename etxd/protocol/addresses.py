"""IPv4 addresses as plain integers, which hash and compare far faster than `ipaddress` objects."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple, Self, TypeAlias

Address: TypeAlias = int

BROADCAST: Address = 0xFFFFFFFF


def parse_address(text: str) -> Address:
    """Raise ValueError unless `text` is a dotted quad."""
    return int(IPv4Address(text))


def format_address(address: Address) -> str:
    return f"{address >> 24}.{address >> 16 & 255}.{address >> 8 & 255}.{address & 255}"


def is_unicast(address: Address) -> bool:
    """False for "this network", loopback, multicast and the reserved range above it."""
    return address >> 24 not in (0, 127) and address >> 28 < 14


class Prefix(NamedTuple):
    address: Address
    length: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raise ValueError unless `text` is a network in CIDR form with no host bits set."""
        network = IPv4Network(text)
        return cls(int(network.network_address), network.prefixlen)

    @property
    def last(self) -> Address:
        return self.address | BROADCAST >> self.length

    def holds(self, address: Address) -> bool:
        return (address ^ self.address) >> (32 - self.length) == 0

    def covers(self, other: "Prefix") -> bool:
        return self.length <= other.length and self.holds(other.address)

    def overlaps(self, other: "Prefix") -> bool:
        return self.covers(other) or other.covers(self)

    def __str__(self) -> str:
        return f"{format_address(self.address)}/{self.length}"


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


@dataclass(frozen=True, slots=True)
class Flow:
    """The packets that a reservation covers. `protocol` is the IP number; port 0 is any port."""

    source: Address
    destination: Address
    protocol: int
    source_port: int = 0
    destination_port: int = 0
