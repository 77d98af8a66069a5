"""What routing messages say about the way to each destination."""

from collections import deque
from math import inf

from etxd.capture.analysis.links.table import Links
from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.packets import FrameRef, Packet
from etxd.protocol.addresses import Address, Prefix, is_anycast
from etxd.protocol.networks.prefixes import PrefixMap
from etxd.protocol.wire.extensions import Extension, Network, Owned, Owned6, Owner, from_wire
from etxd.protocol.wire.messages import RouteReply

MAX_DESTINATIONS, MAX_ADVERTISERS = 5000, 256
MAX_PREFIXES = _MAX_ROUTES = 20_000
_KEPT = 64  # next hops of one route, and signs that one node lacks a route
_LEAD_S = 2.0  # from such a sign to the first packet lost


class Ways:
    def __init__(self, links: Links) -> None:
        self._links = links
        self._hops: Recent[Address, dict[Address, int]] = Recent(MAX_DESTINATIONS)
        self._next_hops: Recent[tuple[Address, Address], list[tuple[float, Address]]] = Recent()
        self._lacks: Recent[Address, deque[tuple[Packet, Address]]] = Recent(2000)
        self._answered_s: dict[tuple[Address, Address], float] = {}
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
        if len(self._answered_s) < _MAX_ROUTES:
            self._answered_s[packet.destination, reply.destination] = packet.time_s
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

    def add_lack(self, packet: Packet, destination: Address) -> None:
        """The sender shows, by a request or a route error, that it has no route."""
        known = self._lacks.get(packet.source) or deque(maxlen=_KEPT)
        self._lacks.store(packet.source, known).append((packet, destination))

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

    def lack(
        self, node: Address, destinations: set[Address], first_s: float, last_s: float
    ) -> FrameRef | None:
        """Where the node showed that it had no route then, unless a reply soon gave it one."""
        targets = destinations.union(*map(self.owners, destinations))
        is_hidden = not all(self.is_node(each) or self.owners(each) for each in destinations)
        is_shared = any(len(self.owners(each)) > 1 for each in destinations)
        for packet, target in self._lacks.get(node, ()):
            is_theirs = is_hidden or target in targets or (is_shared and is_anycast(target))
            if is_theirs and first_s - _LEAD_S <= packet.time_s <= last_s:
                answered_s = self._answered_s.get((node, target), inf)
                if not packet.time_s < answered_s < (first_s + last_s) / 2:
                    return packet.frame
        return None
