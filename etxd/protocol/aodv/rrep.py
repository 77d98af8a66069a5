"""Generating, receiving and forwarding RREPs (RFC 3561 §6.6 and §6.7)."""

from etxd.protocol.addresses import Address, Link
from etxd.protocol.aodv.entries import MAX_PASSES, RreqEntry
from etxd.protocol.aodv.flooding import MAX_ENTRIES, Flooding
from etxd.protocol.events import Replied
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbours import Neighbour
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.link.watch import Watch
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import lead
from etxd.protocol.table.adverts import Adverts
from etxd.protocol.table.offers import Offers
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.wire.messages import RouteReply

PATH_IN_USE_WAIT_S = 0.4  # for the copy of a renewal that follows the route, retries included
REPLY_SPREAD_S = 0.0005  # for each further destination: their RREPs meet in one queue
NEW_ROUTE_BURST_S = 20.0  # one RREQ may draw a hundred RREPs
# For each pair of ends. An older node resets a RREP's TTL, so only this stops one that loops.
FORWARD_RATE, FORWARD_BURST_S = 10.0, 2.0


class RrepHandler:
    def __init__(
        self,
        node: LocalNode,
        unicast: Unicast,
        watch: Watch,
        routes: RouteTable,
        own: OwnSequence,
        offers: Offers,
        adverts: Adverts,
        flooding: Flooding,
    ) -> None:
        self._node = node
        self._unicast = unicast
        self._watch = watch
        self._routes = routes
        self._own = own
        self._offers = offers
        self._adverts = adverts
        self._flooding = flooding
        self._replies: Recent[tuple[Address, Address | None], Timer] = Recent(MAX_ENTRIES)

    def answer_as_destination(self, entry: RreqEntry, link: Link, *, first: bool) -> None:
        """RFC 3561 §6.6.1.

        With ETX each RREQ draws a new sequence number: a node that has forgotten the destination
        takes only a fresh one.
        """
        policy = self._node.policy
        if first and policy.probes:
            self._own.advance()
        if not policy.uses.ordered_floods:
            self._answer(entry)
            return
        delay_s = self._flooding.delay_s(entry, link)
        delay_s += self._node.random.uniform(0, REPLY_SPREAD_S * len(entry.targets))
        if entry.renewal and not entry.on_path and not entry.replies:
            delay_s = PATH_IN_USE_WAIT_S
        # RREQs that waited in one queue come together, and one RREP answers them all.
        now, ends = self._node.now, (entry.request.originator, entry.own_destination)
        waiting = self._replies.get(ends, now) or IDLE
        timer = self._flooding.defer(waiting, delay_s, lambda: self._answer(entry))
        self._replies.put(ends, timer, now, policy.net_traversal_s)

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
        if route.link == reverse.link or not self._answer(entry):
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
        node = self._node
        if node.waiting:  # §6.13
            return
        if self._routes.get(reply.destination) is None and not node.allow_new_route(
            neighbour.link, active=False, burst_s=NEW_ROUTE_BURST_S
        ):
            return
        self._routes.consider(self._offers.in_reply(reply, neighbour), "reply")
        reverse, ends = self._routes.valid(reply.originator), (reply.destination, reply.originator)
        if reverse is None:  # this node is the originator, or has lost the way there
            return
        # ns-3 gives a RREP just enough TTL for the reverse route, which may have lengthened since.
        ttl = ttl - 1 if neighbour.extended else max(ttl - 1, reverse.hops)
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
            self._watch.use(route.link)
        reply = RouteReply(
            hop_count=advert.hops,
            destination=destination,
            destination_sequence=advert.sequence,
            originator=originator,
            lifetime_ms=max(round(1000 * node.stretch * advert.lifetime_s), 1),
            etx=advert.etx,
            extensions=advert.extensions,
        )
        self._unicast.send(reply, reverse.link, ttl or max(node.policy.net_diameter, reverse.hops))
        return reverse.link

    def _answer(self, entry: RreqEntry) -> bool:
        request, own = entry.request, entry.own_destination
        if entry.replies >= MAX_PASSES:
            return True
        reverse = self._routes.valid(request.originator)
        if own and reverse and not entry.on_path and self._routes.cost(reverse) >= entry.to_beat:
            return True  # the RREP's new number would move the flow to a worse path
        destination = own or request.destination
        link = self.send(destination, request.originator)
        if link is not None:
            entry.replies += 1
            self._node.emit(Replied(request.originator, destination, link, own is None))
        return link is not None
