"""What routing messages and ICMP errors say about the way to each destination."""

from collections import deque
from enum import Enum
from typing import NamedTuple

from etxd.capture.analysis.links import Links
from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.packets import ICMP, FrameRef, Packet
from etxd.protocol.addresses import IPV6, Address, Prefix
from etxd.protocol.networks.prefixes import PrefixMap
from etxd.protocol.wire.extensions import Extension, Network, Owned, Owned6, Owner, from_wire
from etxd.protocol.wire.messages import RouteReply

MAX_DESTINATIONS, MAX_ADVERTISERS = 5000, 256
MAX_PREFIXES = 20_000
_KEPT = 64  # next hops of one route, and complaints of one node
_COMPLAINT_LEAD_S = 2.0


class Complaint(Enum):
    NO_ROUTE = "has no route"
    TOO_BIG = "says that they are too big"
    PROHIBITED = "says that they are prohibited"


class Evidence(NamedTuple):
    frame: FrameRef
    complaint: Complaint


# By ICMP type and code. RFC 792, RFC 1812 §5.2.7.1, RFC 4443.
_ICMP = {
    **dict.fromkeys(((3, 0), (3, 1)), Complaint.NO_ROUTE),
    (3, 4): Complaint.TOO_BIG,
    **dict.fromkeys(((3, 9), (3, 10), (3, 13)), Complaint.PROHIBITED),
}
_ICMPV6 = {
    **dict.fromkeys(((1, 0), (1, 3)), Complaint.NO_ROUTE),
    (2, 0): Complaint.TOO_BIG,
    **dict.fromkeys(((1, 1), (1, 5), (1, 6)), Complaint.PROHIBITED),
}


class Ways:
    def __init__(self, links: Links) -> None:
        self._links = links
        self._hops: Recent[Address, dict[Address, int]] = Recent(MAX_DESTINATIONS)
        self._next_hops: Recent[tuple[Address, Address], list[tuple[float, Address]]] = Recent()
        self._complaints: Recent[Address, deque[tuple[float, int, Complaint, Address]]] = Recent(
            2000
        )
        self._owners = PrefixMap[set[Address]]()
        self._prefixes = 0

    def hop_counts(self, destination: Address) -> dict[Address, int]:
        """What each node last advertised: in a request of the destination's, or a reply for it."""
        known = self._hops.get(destination)
        if known is None or len(known) > MAX_ADVERTISERS:
            known = self._hops.store(destination, {})
        return known

    def add_reply(self, packet: Packet, reply: RouteReply) -> None:
        self.hop_counts(reply.destination)[packet.source] = reply.hop_count
        if packet.envelope.outgoing is None:
            return  # only a cooked header hides the next hop
        node, neighbour, towards = (
            (packet.source, packet.destination, reply.originator)
            if packet.envelope.outgoing
            else (packet.destination, packet.source, reply.destination)
        )
        known = self._next_hops.store((node, towards), self._next_hops.get((node, towards), []))
        if not known or known[-1][1] != neighbour:
            known[:] = [*known[-_KEPT:], (packet.time_s, neighbour)]

    def add_prefixes(self, extensions: tuple[Extension, ...]) -> None:
        """A prefix that moves keeps both owners, since either may be right for a given packet."""
        owner = None
        for each in map(from_wire, extensions):
            if isinstance(each, Owner):
                owner = each.owner
            elif isinstance(each, Network):
                self._add_prefix(Prefix(each.prefix, each.length), each.gateway)
            elif isinstance(each, Owned | Owned6) and owner is not None:
                self._add_prefix(each.network, owner)

    def _add_prefix(self, prefix: Prefix, owner: Address) -> None:
        if prefix not in self._owners and self._prefixes < MAX_PREFIXES and prefix.host_bits >= 0:
            self._owners.put(prefix, set())
            self._prefixes += 1
        if (owners := self._owners.get(prefix)) is not None and len(owners) < _KEPT:
            owners.add(owner)

    def add_complaint(self, packet: Packet, complaint: Complaint, destination: Address) -> None:
        known = self._complaints.get(packet.source)
        if known is None:
            known = self._complaints.store(packet.source, deque(maxlen=_KEPT))
        known.append((packet.time_s, packet.frame_id, complaint, destination))

    def add_icmp(self, packet: Packet) -> None:
        head = packet.payload
        kinds, at, size = (_ICMP, 24, 4) if packet.protocol == ICMP else (_ICMPV6, 32, 16)
        if len(head) >= at + size and (complaint := kinds.get((head[0], head[1]))):
            destination = int.from_bytes(head[at : at + size]) | IPV6 * (size == 16)
            self.add_complaint(packet, complaint, destination)

    def is_node(self, address: Address) -> bool:
        return address in self._hops or bool(self._links.of(address))

    def owners(self, address: Address) -> set[Address]:
        """Who announces the longest prefix that holds the address."""
        prefix = self._owners.match(address)
        return (prefix and self._owners.get(prefix)) or set()

    def next_hop(self, node: Address, destination: Address, time_s: float) -> Address | None:
        """By the last reply that the node sent or got, or else its only neighbour."""
        for target in (destination, *self.owners(destination)):
            earlier = [n for at_s, n in self._next_hops.get((node, target), ()) if at_s <= time_s]
            if earlier:
                return earlier[-1]
        neighbours = self._links.of(node)
        return next(iter(neighbours)) if len(neighbours) == 1 else None

    def has_unseen_way(self, node: Address, destination: Address) -> bool:
        """The node offers a route that no captured neighbour gave it: it has another interface."""
        advertised, neighbours = self._hops.get(destination, {}), self._links.of(node)
        hops = advertised.get(node)
        if destination in neighbours:
            return False
        if hops is None:
            return len(neighbours) <= 1
        return all(advertised.get(other, hops) >= hops for other in neighbours)

    def complaint(
        self, node: Address, destinations: set[Address], first_s: float, last_s: float
    ) -> Evidence | None:
        """What the node itself said, at that time, about packets to these destinations."""
        targets = destinations.union(*map(self.owners, destinations))
        is_hidden = not all(self.is_node(each) or self.owners(each) for each in destinations)
        for time_s, frame_id, complaint, destination in self._complaints.get(node, ()):
            is_about_them = is_hidden or destination in targets
            if is_about_them and first_s - _COMPLAINT_LEAD_S <= time_s <= last_s:
                return Evidence(FrameRef(frame_id), complaint)
        return None
