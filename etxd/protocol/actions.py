"""What the core asks of its host. Each must be complete before the next begins."""

from dataclasses import dataclass
from typing import TypeAlias

from etxd.protocol.addresses import Address, Flow, Link, Prefix
from etxd.protocol.events import Event


@dataclass(frozen=True, slots=True)
class Send:
    """Send from the interface's address, straight to a neighbour or to the broadcast address."""

    interface: str
    destination: Address
    broadcast: bool
    ttl: int
    data: bytes


@dataclass(frozen=True, slots=True)
class InstallRoute:
    """Add or replace a route in one step. Without a next hop, packets are refused."""

    destination: Prefix
    next_hop: Link | None


@dataclass(frozen=True, slots=True)
class TrapRoute:
    """Add or replace a route that leads to the trap: its packets are held, for `need_route`."""

    destination: Prefix


@dataclass(frozen=True, slots=True)
class RemoveRoute:
    destination: Prefix


@dataclass(frozen=True, slots=True)
class Export:
    """At a border: all the networks that the other routing daemon is to know of."""

    prefixes: frozenset[Prefix]


@dataclass(frozen=True, slots=True)
class InstallFlow:
    """Route one flow apart from other traffic. Without a next hop, its packets are dropped."""

    flow: Flow
    next_hop: Link | None
    dscp: int | None = None


@dataclass(frozen=True, slots=True)
class RemoveFlow:
    flow: Flow


@dataclass(frozen=True, slots=True)
class InstallGroup:
    """Copy each new packet of a multicast group to these links, but not back where it came from.

    A link to BROADCAST stands for all neighbours. With `holds`, also keep a copy for `need_group`.
    """

    group: Address
    links: tuple[Link, ...]
    parent: Link | None = None
    holds: bool = False


@dataclass(frozen=True, slots=True)
class RemoveGroup:
    group: Address


@dataclass(frozen=True, slots=True)
class Release:
    """Send on, in order, the packets held for a destination."""

    destination: Address


@dataclass(frozen=True, slots=True)
class Refuse:
    """Drop the packets held for a destination.

    With `notify`, tell the senders for which `Router.originates` is true: ICMP host unreachable.
    """

    destination: Address
    notify: bool


@dataclass(frozen=True, slots=True)
class SaveSequence:
    """Store this number durably, and give it to the next Router. None above it has been used."""

    sequence: int


Action: TypeAlias = (
    Send
    | InstallRoute
    | TrapRoute
    | RemoveRoute
    | Export
    | InstallFlow
    | RemoveFlow
    | InstallGroup
    | RemoveGroup
    | Release
    | Refuse
    | SaveSequence
    | Event
)
