"""Generating, receiving and forwarding RREPs (RFC 3561 §6.6 and §6.7)."""

from etxd.protocol.addresses import Address, Link
from etxd.protocol.aodv.entries import MAX_PASSES, RreqEntry
from etxd.protocol.aodv.flooding import Flooding
from etxd.protocol.events import Replied
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import lead
from etxd.protocol.table.adverts import Adverts
from etxd.protocol.table.offers import Offers
from etxd.protocol.table.routes import Move, RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.wire.extensions import Age, find
from etxd.protocol.wire.messages import RouteReply

NEW_ROUTE_BURST_S = 20.0  # one RREQ may draw a hundred RREPs
# For each pair of ends. Other software resets a RREP's TTL, so only this stops one that loops.
FORWARD_RATE, FORWARD_BURST_S = 10.0, 2.0
RIVALS_WITHIN_S = 1.0  # the RREPs of an anycast address's owners to one RREQ


class RrepHandler:
    def __init__(
        self,
        node: LocalNode,
        unicast: Unicast,
        routes: RouteTable,
        own: OwnSequence,
        offers: Offers,
        adverts: Adverts,
        flooding: Flooding,
    ) -> None:
        self._node = node
        self._unicast = unicast
        self._routes = routes
        self._own = own
        self._offers = offers
        self._adverts = adverts
        self._flooding = flooding

    def answer_as_destination(self, entry: RreqEntry, *, first: bool) -> None:
        """RFC 3561 §6.6.1.

        With ETX each RREQ draws a new sequence number: a node that has forgotten the destination
        takes only a fresh one.
        """
        if first and self._node.policy.probes:
            self._own.advance()
        self._flooding.reply(
            entry, lambda: [self._answer(entry, d) for d in entry.own_destinations]
        )

    def answer_as_intermediate(self, entry: RreqEntry) -> bool:
        """RFC 3561 §6.6.2 and §6.6.3. False if the RREQ must go on instead."""
        request = entry.request
        if request.destination_only:
            return False
        route = self._routes.valid(request.destination)
        reverse = self._routes.valid(request.originator)
        if route is None or reverse is None:
            return False
        if not request.unknown_sequence and lead(route.sequence, request.destination_sequence) < 0:
            return False
        # The neighbour that asks has no use for a route that leads through itself.
        if route.link == reverse.link or not self._answer(entry, request.destination):
            return False
        if request.gratuitous:
            self.send(request.originator, request.destination)
        return True

    def receive(self, reply: RouteReply, neighbour: Neighbour, ttl: int) -> None:
        """RFC 3561 §6.7: make the forward route, and pass the RREP on towards its originator.

        Unlike the RFC's, it goes on even if it improved nothing here. Otherwise a second source
        would get no RREP, and nor would a better reverse path. The A flag is answered in
        `transport.acks`, and set in `link.unicast`.
        """
        node, route = self._node, self._routes.get(reply.destination)
        if node.waiting or self._adverts.is_own(reply.destination):  # §6.13
            return
        if route is None and not node.allow_new_route(
            neighbour.link, active=False, burst_s=NEW_ROUTE_BURST_S
        ):
            return
        offer = self._offers.in_reply(reply, neighbour)
        rival = route and route.offer.issuer != offer.issuer
        just_found = route and node.now < route.heard_at + RIVALS_WITHIN_S
        move = Move.UNLESS_WORSE if rival and just_found else Move.IF_NEWER
        self._routes.consider(offer, "reply", move)
        reverse, ends = self._routes.valid(reply.originator), (reply.destination, reply.originator)
        if reverse is None:  # this node is the originator, or has lost the way there
            return
        # ns-3 gives a RREP just enough TTL for the reverse route, which may have lengthened since.
        ttl = ttl - 1 if find(reply.extensions, Age) else max(ttl - 1, reverse.hops)
        if ttl > 0 and node.buckets.allow(ends, node.now, FORWARD_RATE, FORWARD_BURST_S):
            self.send(reply.destination, reply.originator, ttl)

    def send(self, destination: Address, originator: Address, ttl: int = 0) -> Link | None:
        """Tell the next hop towards `originator` of this node's route to `destination`.

        RFC 3561 §6.7: that neighbour becomes a precursor, and the reverse route is extended.
        """
        node, reverse = self._node, self._routes.valid(originator)
        advert = self._adverts.advertise(destination) if reverse else None
        if reverse is None or advert is None:
            return None
        self._routes.extend(reverse, node.policy.route_timeout_s)
        if route := self._routes.valid(destination):
            route.precursors |= {reverse.link}
            reverse.precursors |= {route.link}
        etx, extensions = self._adverts.on_wire(destination, advert)
        reply = RouteReply(
            hop_count=advert.hops,
            destination=destination,
            destination_sequence=advert.sequence,
            originator=originator,
            lifetime_ms=max(round(1000 * node.stretch * advert.lifetime_s), 1),
            etx=etx,
            extensions=extensions,
        )
        self._unicast.send(reply, reverse.link, ttl or max(node.policy.net_diameter, reverse.hops))
        return reverse.link

    def _answer(self, entry: RreqEntry, destination: Address) -> bool:
        originator = entry.request.originator
        if entry.replies >= MAX_PASSES * max(len(entry.own_destinations), 1):
            return True
        link = self.send(destination, originator)
        if link is not None:
            entry.replies += 1
            self._node.emit(Replied(originator, destination, link, not entry.own_destinations))
        return link is not None
