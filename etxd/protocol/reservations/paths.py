"""Explicit paths: where this node stands on one, and what a link offers a reservation."""

from etxd.protocol.addresses import Address, Link
from etxd.protocol.link.neighbour import LinkState
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.metric.ett.bandwidth import LinkBandwidths
from etxd.protocol.metric.ett.cost import link_ett, residual_kbit
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY
from etxd.protocol.reservations.leases import Leases, Terms
from etxd.protocol.reservations.model import Reason
from etxd.protocol.wire.reservations import NO_DSCP, Path, PathMessage, Refusal, Reserve

MAX_LINKS = 64


def nodes_on(message: PathMessage) -> tuple[Address, ...]:
    return (message.source, *(far for _, far in message.path[:-1]), message.destination)


def terms_of(message: PathMessage) -> Terms:
    dscp = message.dscp if isinstance(message, Reserve) and message.dscp != NO_DSCP else None
    asked = (message.rate_kbit, message.priority, message.both_ways)
    return Terms(message.flow, *asked, dscp, nodes_on(message))


class Paths:
    def __init__(
        self, node: LocalNode, neighbours: Neighbours, links: LinkBandwidths, leases: Leases
    ) -> None:
        self._node = node
        self._neighbours = neighbours
        self._links = links
        self._leases = leases

    def position(self, message: PathMessage, sender: Link) -> int | None:
        """How many links lie before this node. None unless the sender is next to it on the path."""
        path, own = message.path, self._node.addresses
        places = {index for index, (near, _) in enumerate(path) if near in own}
        places |= {index + 1 for index, (_, far) in enumerate(path) if far in own}
        if len(places) != 1:
            return None
        place = places.pop()
        if (place == 0) != (message.source in own):
            return None
        if (place == len(path)) != (message.destination in own):
            return None
        if message.reply:
            return place if place < len(path) and path[place][1] == sender.address else None
        return place if place > 0 and path[place - 1][0] == sender.address else None

    def onward(self, path: Path, position: int, terms: Terms) -> Link | None:
        return self._link(*path[position], terms)

    def backward(self, path: Path, position: int, terms: Terms) -> Link | None:
        near, far = path[position - 1]
        return self._link(far, near, terms)

    def cost(self, link: Link, terms: Terms) -> int:
        """Earlier reservations count. Other traffic does not: it is the one that must move."""
        neighbour = self._neighbours.get(link)
        if neighbour is None or neighbour.state is not LinkState.UP:
            return INFINITY
        reserved_kbit = max(self._leases.reserved_kbit(link, terms))
        residual = residual_kbit(self._links.capacity_kbit(link), reserved_kbit)
        return link_ett(neighbour.etx, residual)

    def shortage(self, link: Link, terms: Terms, *, leaving: bool) -> Refusal | None:
        """Why one direction of the link cannot take the reservation, if it cannot."""
        room_kbit = self._leases.room_kbit(link, terms, leaving=leaving)
        if room_kbit >= terms.rate_kbit or self._leases.holds(link, terms, leaving=leaving):
            return None
        refusal = self._leases.refusal(Reason.NO_ROOM, link, room_kbit)
        return refusal if leaving else Refusal(refusal.reason, refusal.far, refusal.near, room_kbit)

    def _link(self, own: Address, other: Address, terms: Terms) -> Link | None:
        """Two radios that share their addresses are two links: take the better."""
        interfaces = self._node.interfaces.values()
        links = [Link(each.name, other) for each in interfaces if each.address == own]
        known = [link for link in links if (n := self._neighbours.get(link)) and n.up]
        return min(known, key=lambda link: self.cost(link, terms), default=None)
